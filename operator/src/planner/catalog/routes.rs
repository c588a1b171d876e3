//! Which Api holds which host and path.

use std::collections::BTreeMap;

use keygate_snapshot::Name;
use keygate_snapshot::current::ApiEntry;

/// A host and a path in lower case. The host may be a wildcard, or `None` for any host.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(in crate::planner) struct Route {
    pub host: Option<String>,
    path: String,
}

impl Route {
    pub(in crate::planner) fn all_of(api: &ApiEntry) -> Vec<Self> {
        let on = |host| Self { host, path: api.path.to_ascii_lowercase() };
        match &api.hosts[..] {
            [] => vec![on(None)],
            hosts => hosts.iter().cloned().map(Some).map(on).collect(),
        }
    }

    /// The same path on the next wider host: `a.b.c`, then `*.b.c`, then `*.c`, then any host.
    fn wider(&self) -> Option<Self> {
        let name = self.host.as_deref()?.trim_start_matches("*.");
        let host = name.split_once('.').map(|(_, domain)| format!("*.{domain}"));
        Some(Self { host, path: self.path.clone() })
    }

    /// Whether the host is a wildcard such as `*.com`. `*.localhost` and `*.test` are reserved for
    /// testing, and do not count.
    pub(in crate::planner) fn covers_a_top_level_domain(&self) -> bool {
        let domain = self.host.as_deref().and_then(|host| host.strip_prefix("*."));
        domain
            .is_some_and(|domain| !domain.contains('.') && !matches!(domain, "localhost" | "test"))
    }

    /// A catch-all route gets only the calls that no other route matches, so it reserves no paths.
    pub(in crate::planner) fn is_catch_all(&self) -> bool {
        self.host.is_none() && self.path.is_empty()
    }
}

impl std::fmt::Display for Route {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{}/{}", self.host.as_deref().unwrap_or_default(), self.path)
    }
}

#[derive(Default)]
pub(in crate::planner) struct Routes(BTreeMap<Route, Name>);

impl Routes {
    pub(in crate::planner) fn grant(&mut self, route: Route, api: &Name) {
        self.0.insert(route, api.clone());
    }

    pub(in crate::planner) fn holder(&self, route: &Route) -> Option<&Name> {
        self.0.get(route)
    }

    /// The held route, with its Api, that blocks a new claim to `route`.
    pub(in crate::planner) fn conflict(
        &self,
        route: &Route,
        api: &Name,
        admin: bool,
    ) -> Option<(&Route, &Name)> {
        if let Some(equal) = self.0.get_key_value(route) {
            return Some(equal);
        }
        let is_foreign = |(held, holder): &(&Route, &Name)| {
            !admin && holder.namespace() != api.namespace() && !held.is_catch_all()
        };
        if let Some(serving) = self.serving(route) {
            return Some(serving).filter(is_foreign);
        }
        // A route on a narrower host takes calls from the routes on wider hosts. Check each wider
        // host, up to the first that serves the whole path.
        for wider in std::iter::successors(route.wider(), Route::wider) {
            let serving = self.serving(&wider);
            let conflict = serving.into_iter().chain(self.below(&wider)).find(is_foreign);
            if conflict.is_some() || serving.is_some() {
                return conflict;
            }
        }
        None
    }

    /// The longest held route on the same host whose path is a prefix of `route`'s path.
    fn serving(&self, route: &Route) -> Option<(&Route, &Name)> {
        let mut prefix = route.clone();
        loop {
            let found = self.0.get_key_value(&prefix);
            if found.is_some() || prefix.path.is_empty() {
                return found;
            }
            prefix.path.truncate(prefix.path.rfind('/').unwrap_or(0));
        }
    }

    fn below(&self, route: &Route) -> impl Iterator<Item = (&Route, &Name)> + use<'_> {
        let mut start = route.clone();
        if !start.path.is_empty() {
            start.path.push('/');
        }
        let from_start = self.0.range(start.clone()..);
        from_start.take_while(move |(r, _)| r.host == start.host && r.path.starts_with(&start.path))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn route(text: &str) -> Route {
        let (host, path) = text.split_once('/').unwrap();
        Route { host: Some(host.to_owned()).filter(|host| !host.is_empty()), path: path.into() }
    }

    #[test]
    fn a_tenant_takes_no_calls_from_another_namespace() {
        for (theirs, ours, claim, refused) in [
            ("/a", None, "/a", true),
            ("/a", None, "/a/b", true),
            ("/a", None, "/a/b/c", true),
            ("/a", None, "/ab", false),
            ("/a/b", None, "/a", false),
            ("/a", Some("/a/b"), "/a/b/c", false),
            ("/", None, "/a", false),
            ("/", None, "h/", false),
            ("/a", None, "h/a", true),
            ("/a", None, "h/a/b", true),
            ("/a/b", None, "h/a", true),
            ("/a", None, "h/", true),
            ("/ab", None, "h/a", false),
            ("/a-b", None, "h/a", false),
            ("/a", Some("h/"), "h/a", false),
            ("h/a", None, "/a", false),
            ("h/a", None, "/a/b", false),
            ("h/a", None, "h/", false),
            ("h/", None, "h/a", true),
            ("h/a", None, "g/a", false),
            ("/a", None, "*.d/a", true),
            ("/a/b", None, "*.d/", true),
            ("/a", None, "*.d/b", false),
            ("*.d/a", None, "*.d/a/b", true),
            ("*.d/a", None, "h.d/a", true),
            ("*.d/a", None, "g.h.d/", true),
            ("*.d/", None, "*.h.d/a", true),
            ("*.d/a", None, "h.d/b", false),
            ("*.d/a", None, "d/a", false),
            ("*.d/a", None, "hd/a", false),
            ("h.d/a", None, "*.d/a", false),
            ("*.h.d/a", None, "*.d/", false),
            ("*.d/a", Some("*.h.d/"), "g.h.d/a", false),
        ] {
            let mut routes = Routes::default();
            routes.grant(route(theirs), &Name::new("them", "api"));
            if let Some(ours) = ours {
                routes.grant(route(ours), &Name::new("us", "older"));
            }
            let conflict = |admin| routes.conflict(&route(claim), &Name::new("us", "api"), admin);
            assert_eq!(conflict(false).is_some(), refused, "{claim} against {theirs}");
            assert_eq!(
                conflict(true).is_some(),
                claim == theirs,
                "admin's {claim} against {theirs}"
            );
        }
    }
}
