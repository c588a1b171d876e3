//! What `onError` policies see of a call that is refused before it is admitted.

use std::sync::Arc;

use http::{HeaderMap, Uri};
use keygate_core::{KeyNames, Path, query};
use keygate_policy::{ApiOutline, CallState, Facts};

use crate::entry::ApiEntry;
use crate::identity::add_api_facts;

/// The state has neither the call's key nor its subscription, so that no response can tell a stranger
/// whose key it is or why it fails. `api` is the Api that the call was routed to, if any.
pub fn state_of_refused(
    mut facts: Facts,
    api: Option<(&ApiEntry, &Arc<ApiOutline>)>,
    uri: &Uri,
    mut headers: HeaderMap,
) -> CallState {
    match (api, Path::normalise(uri.path())) {
        (Some((api, outline)), Some(path)) => add_api_facts(&mut facts, api, outline, &path),
        (_, path) => facts.path = path.as_ref().map_or(uri.path(), Path::as_str).into(),
    }
    let mut query = uri.query().map(String::from);
    for names in api.map(|(api, _)| &api.key_names).into_iter().chain([&KeyNames::default()]) {
        headers.remove(&names.header);
        query::remove(&mut query, &names.query);
    }
    CallState::new(facts, headers, query)
}
