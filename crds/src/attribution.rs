//! The annotations in which the portal says who has done something. They count only where a consumer
//! cannot write them.

use jiff::Timestamp;
use keygate_snapshot::KeySlot;
use kube::core::ObjectMeta;
use serde::{Deserialize, Serialize};

use crate::history::MAX_TEXT_CHARS;

/// Who asked for a Subscription. On a ban, whose request led to it.
pub const REQUESTER_NAME: &str = "keygate.dev/requester-name";
pub const REQUESTER_EMAIL: &str = "keygate.dev/requester-email";
/// Who wrote an Approval, and when.
pub const DECIDED_BY: &str = "keygate.dev/decided-by";
pub const DECIDED_AT: &str = "keygate.dev/decided-at";
/// Resuming deletes an Approval, so the Subscription records who resumed it, and when.
pub const RESUMED_BY: &str = "keygate.dev/resumed-by";
pub const RESUMED_AT: &str = "keygate.dev/resumed-at";
/// `TIME WHO`.
pub const CANCELLED: &str = "keygate.dev/cancelled";
/// A line with `TIME WHO` for each of the last times that somebody saw the keys.
pub const KEYS_SHOWN: &str = "keygate.dev/keys-shown";
pub const SHOWINGS_KEPT: usize = 8;

/// `NUMBER WHO`: who has raised `keys.regenerate` for this slot, and to what.
pub fn regenerated(slot: KeySlot) -> &'static str {
    ["keygate.dev/regenerated-primary", "keygate.dev/regenerated-secondary"][slot.index()]
}

/// Who has done something, after when or to what number.
pub type Signed<T> = (T, String);

#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Attribution {
    #[serde(skip_serializing_if = "String::is_empty")]
    pub requester: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub decided: Option<Signed<Timestamp>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub resumed: Option<Signed<Timestamp>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub cancelled: Option<Signed<Timestamp>>,
    pub regenerated: [Option<Signed<u64>>; 2],
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub keys_shown: Vec<Signed<Timestamp>>,
}

/// A name as a history has it: on one line, and not too long.
pub fn name(who: &str) -> String {
    who.chars().map(|c| if c.is_control() { ' ' } else { c }).take(MAX_TEXT_CHARS).collect()
}

fn signed<T: std::str::FromStr>(text: &str) -> Option<Signed<T>> {
    let (value, who) = text.split_once(' ')?;
    Some((value.parse().ok()?, name(who)))
}

impl Attribution {
    /// `None` if the object has none of these annotations.
    pub fn read(metadata: &ObjectMeta) -> Option<Box<Self>> {
        let annotations = metadata.annotations.as_ref()?;
        let get =
            |key: &str| annotations.get(key).map(String::as_str).filter(|own| !own.is_empty());
        let pair = |at, by| Some((get(at)?.parse().ok()?, name(get(by)?)));
        let showings = get(KEYS_SHOWN).unwrap_or_default().lines().take(SHOWINGS_KEPT);
        let found = Self {
            requester: name(get(REQUESTER_EMAIL).or(get(REQUESTER_NAME)).unwrap_or_default()),
            decided: pair(DECIDED_AT, DECIDED_BY),
            resumed: pair(RESUMED_AT, RESUMED_BY),
            cancelled: get(CANCELLED).and_then(signed),
            regenerated: KeySlot::BOTH.map(|slot| signed(get(regenerated(slot))?)),
            keys_shown: showings.filter_map(signed).collect(),
        };
        (found != Self::default()).then(|| Box::new(found))
    }
}
