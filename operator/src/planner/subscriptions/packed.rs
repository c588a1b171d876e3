//! A Subscription as it is stored between visits. As JSON with no field names, a Subscription takes
//! a third of the memory.

use jiff::Timestamp;
use keygate_crds::attribution::Attribution;
use keygate_crds::history::{Change, Entry, Fingerprint};
use keygate_crds::{Condition, KeyStatus, Progress, SubscriptionSpec, SubscriptionStatus};
use keygate_snapshot::{KeySlot, State};

use crate::planner::object::{Object, StatusWithHistory, SubscriptionObject};
use crate::planner::status::kinds::is_ready;

pub(in crate::planner) struct PackedSubscription {
    pub created: Timestamp,
    pub state: Option<State>,
    /// Whether the status says Ready for the current generation.
    pub is_ready: bool,
    /// The reason of a `Ready` condition that is not true.
    pub not_ready_reason: Option<Box<str>>,
    /// A [`Row`], in JSON.
    text: Box<[u8]>,
}

type Row = (Box<str>, Box<str>, i64, SubscriptionSpec, Option<Box<str>>, StatusRow, PastRow);
type PastRow = (Vec<EntryRow>, Option<Box<Attribution>>);
type EntryRow = (Timestamp, Change, Option<KeySlot>, Option<Fingerprint>, String, String);
type StatusRow = (ProgressRow, String, [Option<String>; 2], KeysRow);
type ProgressRow = (i64, Vec<(String, String, String, String, i64, Timestamp)>);
type KeysRow = ([Option<(Timestamp, u64, bool)>; 2], Option<KeySlot>, Option<Timestamp>);

impl PackedSubscription {
    pub(in crate::planner) fn new(object: SubscriptionObject) -> Box<Self> {
        let (is_ready, state) = (is_ready(&object), object.status.present.state);
        let not_ready_reason =
            object.status.present.progress.ready().filter(|ready| !ready.is_true());
        let not_ready_reason = not_ready_reason.map(|ready| ready.reason.as_str().into());
        let Object { uid, version, generation, created, spec, parse_error, status, attribution } =
            object;
        let history = status
            .history
            .into_iter()
            .map(|e| (e.time, e.change, e.slot, e.fingerprint, e.by, e.detail));
        let spec = SubscriptionSpec { display_name: String::new(), ..spec };
        let row: Row = (
            uid,
            version,
            generation,
            spec,
            parse_error,
            pack(status.present),
            (history.collect(), attribution),
        );
        // Copy the bytes to get an exact allocation. A buffer that is shrunk may keep its capacity.
        let text = serde_json::to_vec(&row).expect("it was read from JSON")[..].into();
        Box::new(Self { created, state, is_ready, not_ready_reason, text })
    }

    /// Returns the whole Subscription except for its display name.
    pub(in crate::planner) fn unpack(&self) -> SubscriptionObject {
        let row: Row = serde_json::from_slice(&self.text).expect("it was written as a Row");
        let (uid, version, generation, spec, parse_error, status, (history, attribution)) = row;
        let entry = |(time, change, slot, fingerprint, by, detail)| Entry {
            time,
            change,
            slot,
            fingerprint,
            by,
            detail,
        };
        let history = history.into_iter().map(entry).collect();
        let (created, status) =
            (self.created, StatusWithHistory { present: unpack(status, self.state), history });
        Object { uid, version, generation, created, spec, parse_error, status, attribution }
    }
}

fn pack(status: SubscriptionStatus) -> StatusRow {
    let conditions = status.progress.conditions.into_iter().map(|condition| {
        (
            condition.kind,
            condition.status,
            condition.reason,
            condition.message,
            condition.observed_generation,
            condition.last_transition_time,
        )
    });
    let keys = [status.primary_key, status.secondary_key]
        .map(|key| key.map(|key| (key.created_at, key.regenerated, key.supplied)));
    (
        (status.progress.observed_generation, conditions.collect()),
        status.scope,
        [status.secret_name, status.secret_version],
        (keys, status.current_key, status.next_rotation),
    )
}

fn unpack(row: StatusRow, state: Option<State>) -> SubscriptionStatus {
    let ((observed_generation, conditions), scope, [secret_name, secret_version], keys) = row;
    let (keys, current_key, next_rotation) = keys;
    let condition = |(kind, status, reason, message, observed_generation, last_transition_time)| {
        Condition { kind, status, reason, message, observed_generation, last_transition_time }
    };
    let key = |(created_at, regenerated, supplied)| KeyStatus { created_at, regenerated, supplied };
    let [primary_key, secondary_key] = keys.map(|row| row.map(key));
    let conditions = conditions.into_iter().map(condition).collect();
    SubscriptionStatus {
        progress: Progress { observed_generation, conditions },
        state,
        scope,
        secret_name,
        secret_version,
        primary_key,
        secondary_key,
        current_key,
        next_rotation,
    }
}

#[cfg(test)]
mod tests {
    use serde_json::{from_value, json};

    use super::*;

    #[test]
    fn every_field_survives_packing() {
        let time = |second: u8| format!("2030-01-01T00:00:{second:02}.5Z");
        let spec = json!({
            "scope": {"api": {"name": "x", "namespace": "b"}}, "owner": "\"é", "state": "Suspended", "expiresAt": "soon",
            "keys": {"secretName": "k", "secretTemplate": {"labels": {"a": "b"}}, "from": {"secretName": "f"},
                "regenerate": {"primary": u64::MAX, "secondary": 2}, "rotateEvery": "90m"},
        });
        let status = json!({
            "observedGeneration": 3, "state": "Expired", "scope": "api/x", "secretName": "k", "secretVersion": "9",
            "conditions": [{"type": "Ready", "status": "False", "reason": "Why", "message": "So", "observedGeneration": 2, "lastTransitionTime": time(1)}],
            "primaryKey": {"createdAt": time(2), "regenerated": 4}, "secondaryKey": {"createdAt": time(3), "supplied": true},
            "currentKey": "secondary", "nextRotation": time(4),
            "history": [{"time": time(6), "change": "KeyRotated", "slot": "primary", "fingerprint": "0a", "by": "b", "detail": "d"}],
        });
        let object = || SubscriptionObject {
            uid: "u".into(),
            version: "7".into(),
            generation: 5,
            created: time(5).parse().unwrap(),
            spec: from_value(spec.clone()).unwrap(),
            parse_error: Some("spec.x".into()),
            status: from_value(status.clone()).unwrap(),
            attribution: Some(Box::new(Attribution {
                requester: "r".into(),
                ..Default::default()
            })),
        };
        let fields = |o: SubscriptionObject| {
            (
                o.uid,
                o.version,
                o.generation,
                o.created,
                o.spec,
                o.parse_error,
                o.status,
                o.attribution,
            )
        };
        let packed = PackedSubscription::new(object());
        assert_eq!(fields(packed.unpack()), fields(object()));
        assert_eq!((packed.is_ready, packed.not_ready_reason.as_deref()), (false, Some("Why")));
    }
}
