//! The annotations that the portal keeps on Subscriptions and Approvals. Those that say who has done
//! something are defined beside the history that shows them.

pub use keygate_crds::attribution::REQUESTER_EMAIL;
pub(crate) use keygate_crds::attribution::{
    DECIDED_AT, DECIDED_BY, REQUESTER_NAME, RESUMED_AT, RESUMED_BY,
};
use kube::api::ObjectMeta;

/// Links a Subscription's owner to a person, by their `person_id`.
#[doc(hidden)]
pub const PERSON: &str = "keygate.dev/person";

/// Why an approver has resumed a Subscription.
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
