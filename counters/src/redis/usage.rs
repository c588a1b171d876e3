//! The commands that write and read a subscription's history, and that read a quota.

use std::collections::HashMap;
use std::sync::LazyLock;

use keygate_core::Name;
use keygate_policy::Counter;
use redis::RedisResult;

use super::connection::{Connection, Lua, lua};
use crate::usage::history::{DAYS, Day, History, KeyTag, Latest, SpentQuota};

const SLOTS: [&str; 2] = ["primary", "secondary"];

static TALLY: Lua = LazyLock::new(|| lua(include_str!("tally.lua")));

/// A subscription and a day, with one pod's sums and latest events.
type PodHistory<'a> = (&'a (Name, i64), &'a (Day, Latest));

fn usage_key(subscription: &Name) -> String {
    format!("keygate:usage:{subscription}")
}

impl Connection {
    /// The count, and the milliseconds until its window ends.
    pub(crate) async fn read(&self, counter: &Counter) -> RedisResult<(u64, Option<i64>)> {
        let key = counter.to_string();
        let used: Option<u64> = self.query(redis::cmd("HGET").arg(&key).arg("used")).await?;
        let left: i64 = self.query(redis::cmd("PTTL").arg(&key)).await?;
        let used = used.unwrap_or(0);
        Ok((used, (used > 0 && left >= 0).then_some(left)))
    }

    /// Each of `histories` has all that the `pod` has counted on that day. Returns whether each was
    /// stored, which it is not if something else has taken its key.
    pub(super) async fn write_histories(
        &self,
        pod: u64,
        histories: &[PodHistory<'_>],
    ) -> RedisResult<Vec<bool>> {
        let (mut keys, mut arguments) = (Vec::new(), Vec::new());
        for ((subscription, day), (sums, Latest { key_uses, spent_quota })) in histories {
            let [primary, secondary] =
                key_uses.map(|last| last.map_or((0, 0), |last| (last.time, last.key.0)));
            let spent =
                spent_quota.map_or((0, 0), |spent| (spent.time, spent.renews_at.unwrap_or(0)));
            keys.push(usage_key(subscription));
            arguments.push((*day, sums.calls, sums.refusals, primary, secondary, spent));
        }
        self.evaluate(&TALLY, &keys, &(DAYS, format!("{pod:x}"), arguments)).await
    }

    pub(crate) async fn history(&self, subscription: &Name) -> RedisResult<History> {
        let fields: HashMap<String, i64> =
            self.query(redis::cmd("HGETALL").arg(usage_key(subscription))).await?;
        let get = |field: &str| fields.get(field).copied();
        let last_used = SLOTS.map(|slot| get(slot).unwrap_or(0));
        let last_keys = SLOTS.map(|slot| {
            // An earlier release raises the time, and leaves the tag of an earlier call.
            let is_current = get(&format!("{slot}Tagged")) == get(slot);
            get(&format!("{slot}Tag")).filter(|_| is_current)?.try_into().ok().map(KeyTag)
        });
        let renews_at = get("spentUntil").filter(|time| *time > 0);
        let spent_quota = get("spent").map(|time| SpentQuota { time, renews_at });
        let mut history = History { last_used, last_keys, spent_quota, ..History::default() };
        for (field, count) in &fields {
            let Some((kind, Ok(day))) = field.split_once(':').map(|(k, day)| (k, day.parse()))
            else {
                continue;
            };
            let day = history.days.entry(day).or_default();
            *if kind == "calls" { &mut day.calls } else { &mut day.refusals } =
                count.unsigned_abs();
        }
        Ok(history)
    }
}
