//! What a path asks for.

use keygate_snapshot::Name;
use percent_encoding::percent_decode_str;

use crate::error::{Error, Result};

/// The fixed words that a path starts with. A value follows each.
const PREFIX: [&str; 4] = ["subscriptions", "resourceGroups", "providers", "service"];
const PROVIDER: &str = "Microsoft.ApiManagement";

/// The API Management service that a path is under.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Place {
    /// Azure's subscription id, the resource group and the service, as they were written.
    written: [String; 3],
    /// The namespace of the Products and Apis.
    pub group: String,
    /// The namespace of the Subscriptions.
    pub service: String,
}

impl Place {
    fn new(segments: &[&str]) -> Option<Self> {
        let [_, account, _, group, _, provider, _, service] = segments else { return None };
        let words = segments.iter().step_by(2).zip(PREFIX).chain([(provider, PROVIDER)]);
        { words }.all(|(found, word)| found.eq_ignore_ascii_case(word)).then(|| Self {
            written: [account, group, service].map(|part| (*part).into()),
            group: group.to_ascii_lowercase(),
            service: service.to_ascii_lowercase(),
        })
    }

    /// The full id of `rest`, such as `/products/gold`, which is in the namespace `group`.
    pub(crate) fn id_in(&self, group: &str, rest: &str) -> String {
        let [account, written, service] = &self.written;
        let group = if group == self.group { written } else { group };
        format!(
            "/subscriptions/{account}/resourceGroups/{group}/providers/{PROVIDER}/service/{service}{rest}"
        )
    }

    pub(crate) fn id(&self, rest: &str) -> String {
        self.id_in(&self.group, rest)
    }

    /// The namespace and the short form of an id, which may be a full one.
    pub(crate) fn shorten<'a>(&self, id: &'a str) -> (String, &'a str) {
        let segments: Vec<_> = id.splitn(10, '/').collect();
        match segments.get(1..9).and_then(Self::new) {
            Some(place) => (
                place.group,
                &id[segments[..9].iter().map(|own| own.len() + 1).sum::<usize>() - 1..],
            ),
            None => (self.group.clone(), id),
        }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Grouping {
    Subscription,
    Api,
    Product,
    User,
    Time,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) enum Route {
    Subscriptions,
    Subscription(String),
    ListSecrets(String),
    Regenerate(String, keygate_snapshot::KeySlot),
    Products,
    Product(String),
    ProductApis(String),
    ProductApi(String, String),
    ProductSubscriptions(String),
    Apis,
    Api(String),
    ApiProducts(String),
    UserSubscriptions(String),
    UserSubscription(String, String),
    Report(Grouping),
}

impl Route {
    /// For metrics and the log.
    pub(crate) fn label(&self) -> &'static str {
        match self {
            Self::Subscriptions | Self::ProductSubscriptions(_) | Self::UserSubscriptions(_) => {
                "subscriptions"
            }
            Self::Subscription(_) | Self::UserSubscription(..) => "subscription",
            Self::ListSecrets(_) => "listSecrets",
            Self::Regenerate(..) => "regenerate",
            Self::Products | Self::Product(_) | Self::ApiProducts(_) => "products",
            Self::Apis | Self::Api(_) | Self::ProductApis(_) | Self::ProductApi(..) => "apis",
            Self::Report(_) => "reports",
        }
    }
}

pub(crate) fn not_served() -> Error {
    Error::not_served(
        "keygate does not serve this. Under /subscriptions/ID/resourceGroups/NAMESPACE/providers/\
         Microsoft.ApiManagement/service/NAMESPACE it reads and writes subscriptions, and reads \
         products, apis, users/ID/subscriptions and reports (bySubscription, byApi, byProduct, \
         byUser and byTime). Products and Apis are written with kubectl.",
    )
}

pub(crate) fn parse(path: &str) -> Result<(Place, Route)> {
    use keygate_snapshot::KeySlot::{Primary, Secondary};
    // An empty id must not turn a call about one object into a call about another.
    let segments = path.trim_matches('/').split('/').map(|segment| {
        percent_decode_str(segment).decode_utf8().ok().filter(|own| !own.is_empty())
    });
    let segments: Vec<_> = segments.collect::<Option<_>>().ok_or_else(not_served)?;
    let segments: Vec<&str> = segments.iter().map(AsRef::as_ref).collect();
    let (prefix, rest) = segments.split_at_checked(2 * PREFIX.len()).ok_or_else(not_served)?;
    let place = Place::new(prefix).ok_or_else(not_served)?;
    for (target, namespace) in
        [("resourceGroupName", &place.group), ("serviceName", &place.service)]
    {
        if !Name::is_namespace(namespace) {
            return Err(Error::invalid(
                target,
                "write a namespace's name, in letters, digits and -",
            ));
        }
    }
    let words: Vec<_> = rest.iter().map(|word| word.to_ascii_lowercase()).collect();
    let id = |at: usize| rest[at].to_owned();
    let route = match Vec::from_iter(words.iter().map(String::as_str))[..] {
        ["subscriptions"] => Route::Subscriptions,
        ["subscriptions", _] => Route::Subscription(id(1)),
        ["subscriptions", _, "listsecrets"] => Route::ListSecrets(id(1)),
        ["subscriptions", _, "regenerateprimarykey"] => Route::Regenerate(id(1), Primary),
        ["subscriptions", _, "regeneratesecondarykey"] => Route::Regenerate(id(1), Secondary),
        ["products"] => Route::Products,
        ["products", _] => Route::Product(id(1)),
        ["products", _, "apis"] => Route::ProductApis(id(1)),
        ["products", _, "apis", _] => Route::ProductApi(id(1), id(3)),
        ["products", _, "subscriptions"] => Route::ProductSubscriptions(id(1)),
        ["apis"] => Route::Apis,
        ["apis", _] => Route::Api(id(1)),
        ["apis", _, "products"] => Route::ApiProducts(id(1)),
        ["users", _, "subscriptions"] => Route::UserSubscriptions(id(1)),
        ["users", _, "subscriptions", _] => Route::UserSubscription(id(1), id(3)),
        ["reports", "bysubscription"] => Route::Report(Grouping::Subscription),
        ["reports", "byapi"] => Route::Report(Grouping::Api),
        ["reports", "byproduct"] => Route::Report(Grouping::Product),
        ["reports", "byuser"] => Route::Report(Grouping::User),
        ["reports", "bytime"] => Route::Report(Grouping::Time),
        _ => return Err(not_served()),
    };
    Ok((place, route))
}

#[cfg(test)]
mod tests {
    use super::*;

    const SERVICE: &str =
        "/subscriptions/0/resourcegroups/Shop/providers/microsoft.apimanagement/service/sign-up";

    #[test]
    fn fixed_words_have_any_case_and_ids_keep_theirs() {
        let (place, route) =
            parse(&format!("{SERVICE}/Subscriptions/My%20Sub%2F%C3%A9/listSecrets/")).unwrap();
        assert_eq!((&*place.group, &*place.service), ("shop", "sign-up"));
        assert_eq!(route, Route::ListSecrets("My Sub/é".into()));
        for rest in
            ["", "/subscriptions//listSecrets", "/subscriptions/%ff", "/users/a", "/reports/byGeo"]
        {
            assert_eq!(parse(&format!("{SERVICE}{rest}")), Err(not_served()), "{rest}");
        }
    }

    #[test]
    fn a_full_id_names_its_own_resource_group() {
        let (place, _) = parse(&format!("{SERVICE}/apis")).unwrap();
        for (id, group, short) in [
            ("/products/a".into(), "shop", "/products/a"),
            (place.id("/users/a/b"), "shop", "/users/a/b"),
            (place.id_in("other", "/apis"), "other", "/apis"),
            (place.id(""), "shop", ""),
        ] {
            assert_eq!(place.shorten(&id), (group.into(), short));
        }
    }
}
