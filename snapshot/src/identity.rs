//! What policies and the backend are told about a routed call and its caller.

use std::sync::Arc;

use http::HeaderName;
use keygate_core::{Name, Path};
use keygate_policy::{ApiOutline, Facts, ProductFacts, SubscriptionFacts};
use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};
use smol_str::SmolStr;

use crate::access::Context;
use crate::entry::{ApiEntry, SubscriptionEntry};
use crate::operation::Route;

static API: HeaderName = HeaderName::from_static("x-keygate-api");
static PRODUCT: HeaderName = HeaderName::from_static("x-keygate-product");
static SUBSCRIPTION: HeaderName = HeaderName::from_static("x-keygate-subscription");
static OWNER: HeaderName = HeaderName::from_static("x-keygate-owner");
/// All that [`identity_headers`] may give.
pub static IDENTITY_HEADERS: [&HeaderName; 4] = [&API, &PRODUCT, &SUBSCRIPTION, &OWNER];
const ESCAPED_IN_OWNER: &AsciiSet = &CONTROLS.add(b' ').add(b'%');

/// Calls `add` with each `X-Keygate-*` header of an admitted call.
#[inline]
pub fn identity_headers<E>(
    api: &Name,
    context: Context,
    mut add: impl FnMut(&HeaderName, &str) -> Result<(), E>,
) -> Result<(), E> {
    add(&API, api.as_str())?;
    if let Some(product) = context.product {
        add(&PRODUCT, product.definition.name.as_str())?;
    }
    if let Some(SubscriptionEntry { name, owner, .. }) = context.holder.map(|h| h.subscription) {
        add(&SUBSCRIPTION, name.as_str())?;
        if !owner.is_empty() {
            let owner = utf8_percent_encode(owner, ESCAPED_IN_OWNER);
            add(&OWNER, &format!("{}/{owner}", name.namespace()))?;
        }
    }
    Ok(())
}

/// Adds what is known of a call once its Api has been found.
pub(crate) fn add_api_facts(
    facts: &mut Facts,
    api: &ApiEntry,
    outline: &Arc<ApiOutline>,
    path: &Path,
) {
    facts.path = match api.path.as_str() {
        "" => path.as_str().into(),
        own => ["/", own, api.after_own_path(path.as_str())].into_iter().collect(),
    };
    facts.original_path = (facts.path != path.as_str()).then(|| path.as_str().into());
    facts.api = Some(outline.clone());
}

/// Adds all that is known of a call once it has been admitted.
pub fn add_admitted_facts(facts: &mut Facts, route: Route, path: &Path, context: Context) {
    add_api_facts(facts, &route.api.definition, &route.api.outline, path);
    facts.operation = route.operation;
    facts.product = context.product.map(|product| ProductFacts {
        name: product.definition.name.clone(),
        portal_namespace: product.definition.portal_namespace.as_ref().map(SmolStr::new),
    });
    facts.subscription = context.holder.map(|holder| {
        let SubscriptionEntry { name, owner, scope, start, .. } = holder.subscription;
        let (name, owner, scope) = (name.clone(), SmolStr::new(owner), scope.clone());
        SubscriptionFacts { name, owner, scope, start: *start }
    });
}
