//! Finding the operation that a call to an Api is for.

use keygate_core::path::decode_leniently;
use keygate_core::{Path, Template, query};
use keygate_policy::spec::Policies;

use crate::denial::Denial;
use crate::released::entries as released;
use crate::routing::Api;

/// Where a call is going.
#[derive(Clone, Copy)]
#[non_exhaustive]
pub struct Route<'a> {
    pub api: &'a Api,
    /// A position in the Api's `operations`; `None` if it lists none.
    pub operation: Option<usize>,
}

impl Route<'_> {
    /// The operation's, or `*`.
    #[doc(hidden)]
    pub fn method(&self) -> &str {
        self.operation
            .and_then(|at| self.api.definition.operations.get(at))
            .map_or("*", |own| &own.method)
    }

    /// The operation, as the released type.
    pub fn operation(&self) -> Option<&released::Operation> {
        self.api.entry.operations.get(self.operation?)
    }
}

/// A query's names and values, sorted and in lower case.
type Fields = [(Vec<u8>, Vec<u8>)];

impl Api {
    /// Finds the operation for a path that [`Catalog::find`](crate::Catalog::find) gave to this
    /// Api, in a call with no query.
    pub fn route(&self, method: &str, path: &Path) -> Result<Route<'_>, Denial> {
        self.route_with_query(method, path, None)
    }

    /// Like [`route`](Self::route), for a call that may have a query.
    pub fn route_with_query(
        &self,
        method: &str,
        path: &Path,
        query: Option<&str>,
    ) -> Result<Route<'_>, Denial> {
        if self.key_header.is_none() {
            return Err(Denial::BrokenApi);
        }
        if self.by_specificity.is_empty() {
            return Ok(Route { api: self, operation: None });
        }
        let (rest, fields) = (self.rest(path), query.filter(|_| self.reads_query).map(fields));
        let fields = fields.as_deref().unwrap_or_default();
        let (template, found) = self.operation(method, rest, fields).ok_or(Denial::NoOperation)?;
        let has_policies =
            |at: usize| self.definition.operations[at].policies != Policies::default();
        // A backend that decodes `%2F`, or takes what follows `//` for a host, would serve another
        // operation, whose policies did not run.
        let skips_policies = |reading: &str| {
            let other = self.operation(method, reading, fields);
            other.is_some_and(|(_, other)| other != found && has_policies(other))
        };
        let after_host =
            || rest.trim_start_matches('/').split_once('/').map_or("", |(_, after)| after);
        let mut backends = (0..self.definition.backends.len()).map(Some).chain([None]);
        let has_two_slashes = backends.any(|to| self.forwarded_to(to, path).starts_with("//"));
        // The same goes for a backend that reads the other value of a repeated field, as in
        // `?do=read&do=delete`.
        let has_ambiguous_query = || {
            let as_get = self.matching("GET", rest, fields).filter(|_| method == "HEAD");
            let mut others = self.matching(method, rest, fields).chain(as_get);
            others.any(|(other, at)| other.is_a_rival_of(template) && has_policies(at))
        };
        if rest.contains(['%', '\\']) && skips_policies(&decode_leniently(rest))
            || has_two_slashes && skips_policies(&decode_leniently(after_host()))
            || template.has_query() && has_ambiguous_query()
        {
            return Err(Denial::BadPath);
        }
        Ok(Route { api: self, operation: Some(found) })
    }

    fn operation(&self, method: &str, rest: &str, fields: &Fields) -> Option<(&Template, usize)> {
        let found = self.matching(method, rest, fields).next()?;
        // Backends treat HEAD as GET, so an operation for `*` must not let a HEAD bypass a GET's
        // policies.
        let is_as_get = method == "HEAD" && self.definition.operations[found.1].method == "*";
        if is_as_get { self.matching("GET", rest, fields).next() } else { Some(found) }
    }

    fn matching<'a>(
        &'a self,
        method: &str,
        rest: &str,
        fields: &Fields,
    ) -> impl Iterator<Item = (&'a Template, usize)> {
        let all =
            self.by_specificity.iter().map(|at| (&self.outline.operations[*at].template, *at));
        all.filter(move |(template, at)| {
            let offered = &self.definition.operations[*at].method;
            let fits = offered == "*" || offered.eq_ignore_ascii_case(method);
            fits && template.matches(rest) && template.is_met_by(fields)
        })
    }
}

fn fields(query: &str) -> Vec<(Vec<u8>, Vec<u8>)> {
    let lower = |pair| {
        (query::name(pair).to_ascii_lowercase(), query::form_value(pair).to_ascii_lowercase())
    };
    let mut fields: Vec<_> = query.split('&').filter(|pair| !pair.is_empty()).map(lower).collect();
    fields.sort_unstable();
    fields
}
