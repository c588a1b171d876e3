//! The kinds of resource that have no effect on calls. One that is neither among these nor translated
//! closes what it is in.

use crate::finding::{Finding, code_span};

/// What only describes another resource, at any level.
const DESCRIPTIVE_KINDS: &str = "tags tagdescriptions issues wikis documentations";
/// What serves Azure's portals and its management, or does nothing until a policy names it.
const SERVICE_KINDS: &str = "groups templates notifications portalsettings portalconfigs \
    portalrevisions contenttypes identityproviders authorizationservers openidconnectproviders \
    authorizationproviders certificates caches tenant settings policyrestrictions";

pub(super) fn lists(list: &str, name: &str) -> bool {
    list.split_whitespace().any(|known| known.eq_ignore_ascii_case(name))
}

/// `kinds` lead from the service down to the resource.
pub(super) fn is_harmless(kinds: &[&str]) -> bool {
    kinds.iter().any(|kind| lists(DESCRIPTIVE_KINDS, kind))
        || kinds.first().is_some_and(|kind| lists(SERVICE_KINDS, kind))
        || matches!(kinds, ["users", _, ..])
}

pub(super) fn unknown_kind(kinds: &[&str]) -> Finding {
    let message =
        format!("The import does not know resources of the type {}.", code_span(&kinds.join("/")));
    Finding::new(
        message,
        "If it has no effect on calls, remove it from the export, and import again.",
    )
}
