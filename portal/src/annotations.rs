//! The annotations that the portal keeps on Subscriptions and Approvals.

use kube::api::ObjectMeta;

/// Who asked for a Subscription. On a ban, whose request led to it.
pub(crate) const REQUESTER_NAME: &str = "keygate.dev/requester-name";
pub const REQUESTER_EMAIL: &str = "keygate.dev/requester-email";
/// Links a Subscription's owner to a person, by their `person_id`.
#[doc(hidden)]
pub const PERSON: &str = "keygate.dev/person";

/// Who wrote an Approval, and when.
pub(crate) const DECIDED_BY: &str = "keygate.dev/decided-by";
pub(crate) const DECIDED_AT: &str = "keygate.dev/decided-at";
/// Resuming deletes an Approval, so the Subscription records who resumed it, when and why.
pub(crate) const RESUMED_BY: &str = "keygate.dev/resumed-by";
pub(crate) const RESUMED_AT: &str = "keygate.dev/resumed-at";
pub(crate) const RESUMED_COMMENT: &str = "keygate.dev/resumed-comment";

/// The last notice that the webhook was sent about a Subscription: `waiting` or `decided`.
pub(crate) const NOTIFIED: &str = "keygate.dev/notified";
/// What a Subscription's owner was last told by email.
pub(crate) const EMAILED_DECISION: &str = "keygate.dev/emailed-decision";
pub(crate) const EMAILED_EXPIRY: &str = "keygate.dev/emailed-expiry";
pub(crate) const EMAILED_QUOTAS: &str = "keygate.dev/emailed-quotas";
/// The IDs of the last console calls that must not be sent twice.
pub(crate) const CONSOLE_CALLS: &str = "keygate.dev/console-calls";

/// `None` if the annotation is missing or empty.
pub(crate) fn read<'a>(metadata: &'a ObjectMeta, name: &str) -> Option<&'a str> {
    metadata.annotations.as_ref()?.get(name).map(String::as_str).filter(|text| !text.is_empty())
}

/// Who asked for a Subscription, such as `NAME <ADDRESS>`. Empty if its annotations do not say.
pub fn requester(metadata: &ObjectMeta) -> String {
    match (read(metadata, REQUESTER_NAME), read(metadata, REQUESTER_EMAIL)) {
        (Some(name), Some(email)) if name != email => format!("{name} <{email}>"),
        (name, email) => name.or(email).unwrap_or_default().into(),
    }
}
