//! Keeping all-APIs keys from tenants.

use std::borrow::Cow;

use http::HeaderMap;
use keygate_core::{KeyDigest, KeyNames, Scope, query};
use keygate_policy::{Chain, Needs};

use crate::index::Snapshot;
use crate::key_table::Holder;
use crate::routing::Api;

/// Removes all-APIs keys from a request before a tenant's policies or backend can see them,
/// whatever the subscription's state. That includes keys that the access decision did not read:
/// beside another key, or under the default names when the Api has its own.
pub fn withhold_admin_keys(
    api: &Api,
    product: Option<&Chain>,
    headers: &mut HeaderMap,
    query: &mut Option<Cow<str>>,
    snapshot: &Snapshot,
    holder: Option<Holder>,
) {
    // An admin's Api may get such a key, unless it is in a Product whose policies could read the key.
    let may_read = |product: &Chain| product.needs().has(Needs::READS_REQUEST);
    if api.definition.admin && !product.is_some_and(may_read) {
        return;
    }
    let Some(own) = &api.key_header else { return };
    let own_field = api.definition.key_names.query.as_str();
    let is_admin = |holder: Holder| holder.subscription.scope == Scope::AllApis;
    let is_admin_key = |key: &[u8]| snapshot.holder(&KeyDigest::of(key)).is_some_and(is_admin);
    // A scheme such as `Bearer` may come first, and a comma may join keys or be part of one.
    let has_admin_key = |value: &[u8]| {
        value.split(u8::is_ascii_whitespace).any(|word| {
            let mut items = word.split(|byte| *byte == b',').filter(|item| item.len() < word.len());
            is_admin_key(word) || items.any(is_admin_key)
        })
    };
    if holder.is_some_and(is_admin) {
        headers.remove(own);
        query::remove(query, own_field);
    }
    let usual = KeyNames::USUAL_HEADER;
    // If the key's holder is known, the Api's own header has only that key, or is absent.
    for name in
        [holder.is_none().then_some(own), (usual != own).then_some(&usual)].into_iter().flatten()
    {
        if headers.get_all(name).iter().any(|value| has_admin_key(value.as_bytes())) {
            headers.remove(name);
        }
    }
    let (own, usual) = (own_field, KeyNames::USUAL_QUERY);
    for name in [own].into_iter().chain([usual].into_iter().filter(|usual| *usual != own)) {
        let Some(all) = &query else { return };
        if query::values(all, name).any(|value| has_admin_key(&value)) {
            query::remove(query, name);
        }
    }
}
