//! Which email is due for a subscription, given what its annotations say was sent before.

use std::collections::BTreeMap;

use jiff::{SignedDuration, Timestamp};
use serde::{Deserialize, Serialize};

use crate::annotations::{EMAILED_DECISION, EMAILED_EXPIRY, EMAILED_QUOTAS};
use crate::decisions::ApprovalState;
use crate::directory::{DisplayState, SubscriptionSummary};
use crate::limits::QuotaUsage;
use crate::seal::digest_of;

const EXPIRY_WARNING: SignedDuration = SignedDuration::from_hours(7 * 24);
/// When email is turned on, nobody is told of decisions that are older than this.
const RECENT: SignedDuration = SignedDuration::from_hours(24);
/// Replicas' clocks differ a little, and a quota's period must have ended for all of them.
const CLOCK_SKEW: SignedDuration = SignedDuration::from_secs(5);

#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Event {
    Approved,
    Rejected,
    Suspended,
    Resumed,
    Banned,
    BanLifted,
    Expiring(Timestamp),
    /// With the share that is used, in per cent, and when the quota renews.
    QuotaUsed(u8, Option<Timestamp>),
}

/// A new value for an annotation, and what to tell the subscriber once it is written.
#[derive(Debug, PartialEq)]
pub(super) struct Due {
    pub annotation: &'static str,
    pub value: String,
    pub event: Option<Event>,
}

/// A decision is told only once every gateway enforces it.
pub(super) fn decision(state: &ApprovalState, now: Timestamp) -> Option<Due> {
    let summary = Some(&state.summary).filter(|_| state.is_enforced())?;
    let before = summary.emailed(EMAILED_DECISION);
    let (value, event) = match (summary.state, before) {
        (DisplayState::AwaitingApproval, _) => ("waiting", None),
        (DisplayState::Active, Some("suspended")) => ("active", Some(Event::Resumed)),
        (DisplayState::Active, Some("banned")) => ("active", Some(Event::BanLifted)),
        (DisplayState::Active, _) => ("active", Some(Event::Approved)),
        (DisplayState::Rejected, _) if state.is_banned() => ("banned", Some(Event::Banned)),
        (DisplayState::Rejected, Some("banned")) => ("rejected", None),
        (DisplayState::Rejected, _) => ("rejected", Some(Event::Rejected)),
        _ if summary.is_suspended_by_approval => ("suspended", Some(Event::Suspended)),
        _ => return None,
    };
    let approval = state.current_decision().and_then(|decision| decision.approval);
    let is_news = before.is_some()
        || approval
            .and_then(|approval| approval.decided_at)
            .is_some_and(|at| at >= summary.created_at() && now.duration_since(at) < RECENT);
    // Most subscriptions are active with no decision, and need no annotation to say so.
    let is_recorded = before.map_or(value == "active" && !is_news, |before| before == value);
    (!is_recorded).then(|| Due {
        annotation: EMAILED_DECISION,
        value: value.into(),
        event: event.filter(|_| is_news),
    })
}

pub(super) fn expiry(summary: &SubscriptionSummary, now: Timestamp) -> Option<Due> {
    let is_near = |end: &Timestamp| *end > now && end.duration_since(now) <= EXPIRY_WARNING;
    let end = summary.expires_at.filter(|end| summary.has_keys() && is_near(end))?;
    let value = end.to_string();
    (summary.emailed(EMAILED_EXPIRY) != Some(&value)).then_some(Due {
        annotation: EMAILED_EXPIRY,
        value,
        event: Some(Event::Expiring(end)),
    })
}

/// The last warning about one quota.
#[derive(Serialize, Deserialize)]
struct QuotaWarning {
    percent: u8,
    /// When the period ends that the warning was about.
    until: Option<Timestamp>,
}

/// `emailed` is the value of the annotation that records warnings about quotas.
pub(super) fn quota(emailed: Option<&str>, usage: &QuotaUsage, now: Timestamp) -> Option<Due> {
    let state = usage.state.as_ref()?;
    let renews_at = state.renews_in.and_then(|wait| now.checked_add(wait).ok());
    quota_warning(emailed, &usage.id, (state.used, usage.allowance), renews_at, now)
}

fn quota_warning(
    emailed: Option<&str>,
    id: &str,
    (used, calls): (u64, u64),
    until: Option<Timestamp>,
    now: Timestamp,
) -> Option<Due> {
    let has_reached =
        |percent: &u8| u128::from(used) * 100 >= u128::from(calls) * u128::from(*percent);
    let percent = [100, 80].into_iter().find(has_reached)?;
    let mut warnings: BTreeMap<String, QuotaWarning> =
        emailed.and_then(|json| serde_json::from_str(json).ok()).unwrap_or_default();
    warnings
        .retain(|_, warning| warning.until.is_none_or(|end| now.duration_since(end) < CLOCK_SKEW));
    let earlier = warnings.insert(digest_of(&[id], 8), QuotaWarning { percent, until });
    earlier.is_none_or(|earlier| earlier.percent < percent).then(|| Due {
        annotation: EMAILED_QUOTAS,
        value: serde_json::to_string(&warnings).unwrap_or_default(),
        event: Some(Event::QuotaUsed(percent, until)),
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_quota_is_told_once_at_each_level_in_each_period() {
        let (at, mut emailed) = (|second| Timestamp::from_second(second).unwrap(), None);
        for (id, used, now, until, expected) in [
            ("a", 79, 0, 1000, None),
            ("a", 80, 1, 1000, Some(80)),
            ("a", 99, 2, 1000, None),
            ("b", 100, 3, 9000, Some(100)),
            ("a", 100, 4, 1000, Some(100)),
            ("a", 90, 5, 1000, None),
            ("a", 100, 1001, 1002, None),
            ("a", 85, 1500, 2000, Some(80)),
            ("b", 100, 1500, 9000, None),
        ] {
            let due = quota_warning(emailed.as_deref(), id, (used, 100), Some(at(until)), at(now));
            let expected = expected.map(|percent| Event::QuotaUsed(percent, Some(at(until))));
            assert_eq!(due.as_ref().and_then(|due| due.event), expected, "{id}: {used} at {now}");
            emailed = due.map(|due| due.value).or(emailed);
        }
    }
}
