//! Sending writes to `write.lua`, and reading its replies. The keys are the same with or without a
//! cluster, and in every release.

use std::collections::HashMap;
use std::fmt::Display;
use std::sync::LazyLock;

use keygate_policy::{Cost, Counter, Subject};
use redis::cluster_routing::{MultipleNodeRoutingInfo, RoutingInfo};
use redis::{RedisError, RedisResult, Value};

use super::connection::{Connection, Lua, lua, malformed_reply};
use crate::clock::now;
use crate::local::random_id;
use crate::protocol::{
    Action, Amounts, Outcome, Reply, STAMPS_PER_MILLISECOND, StoredShare, WindowName, Write,
};
use crate::receipt::Verdict;

static WRITE: Lua = LazyLock::new(|| {
    lua(concat!(
        include_str!("sliding.lua"),
        include_str!("counter.lua"),
        include_str!("wire.lua"),
        include_str!("restore.lua"),
        include_str!("usual.lua"),
        include_str!("write.lua")
    ))
});

/// The key and id of the epoch that Redis has to be in.
pub(super) struct Guard {
    pub key: String,
    pub id: i64,
}

/// The code of the error that a write gets in another epoch.
pub(super) const DATA_LOSS: &str = "LOST";

pub(super) fn is_data_loss(error: &RedisError) -> bool {
    error.code() == Some(DATA_LOSS)
}

impl Connection {
    /// Runs one script for all the writes, and returns a result for each. The writes of one group are
    /// granted together or not at all.
    pub(super) async fn write(
        &self,
        groups: &[Vec<Write>],
        guard: Option<Guard>,
    ) -> RedisResult<Vec<RedisResult<Reply>>> {
        let (mut keys, mut packed) = (Vec::<&(dyn Display + Sync)>::new(), Vec::new());
        let mut backups = Vec::new();
        for group in groups {
            for (write, position) in group.iter().zip(1..) {
                keys.push(&write.counter);
                pack_write(write, position == group.len(), &mut packed);
                backups.extend(pack_backup(&write.action));
            }
        }
        let count = keys.len();
        keys.extend(guard.iter().map(|guard| &guard.key as &(dyn Display + Sync)));
        let epoch = guard.as_ref().map(|guard| guard.id.to_string()).unwrap_or_default();
        let replies: Vec<Value> = self.evaluate(&WRITE, &keys, &(packed, epoch, backups)).await?;
        (replies.len() == count).then_some(()).ok_or_else(malformed_reply)?;
        Ok(replies.into_iter().map(read_reply).collect())
    }

    /// Counts a call against two limits that last a millisecond, so the probe fails whenever a real
    /// call would.
    pub(super) async fn probe(&self) -> RedisResult<()> {
        let writes = ["rate:probe:", "quota:probe:"].map(probe);
        let scripts = match self.has_all_keys() {
            true => vec![writes.into()],
            false => writes.map(|write| vec![write]).into(),
        };
        for group in scripts {
            self.write(&[group], None).await?.into_iter().try_for_each(|reply| reply.map(drop))?;
        }
        let Self::Cluster(mut cluster) = self.clone() else { return Ok(()) };
        // Any master may have restarted empty. That master then reports the cluster as down for two
        // seconds.
        let to_all = RoutingInfo::MultiNode((MultipleNodeRoutingInfo::AllMasters, None));
        let views = cluster.route_command(redis::cmd("CLUSTER").arg("INFO").take(), to_all).await?;
        let views: HashMap<String, String> = redis::from_redis_value(views)?;
        match views.iter().find(|(_, view)| !view.contains("cluster_state:ok")) {
            Some((node, _)) => {
                Err(std::io::Error::other(format!("{node} says that the cluster is down")).into())
            }
            None => Ok(()),
        }
    }
}

fn probe(limit: &str) -> Write {
    Write {
        counter: Counter { limit: limit.into(), subject: Subject::Others },
        action: Action::Take(Cost::Known(1)),
        share: random_id(),
        stamp: now() * STAMPS_PER_MILLISECOND,
        previous_stamp: 0,
        expects_share: false,
        window: WindowName { period: 1, end: now() + 1, is_aligned: false },
        is_sliding: false,
        time_left: 1,
        correction: Amounts::ZERO,
        allowance: u32::MAX.into(),
        block_wanted: 0,
        block_in_hand: 0,
    }
}

fn pack(numbers: impl IntoIterator<Item = i64>, bytes: &mut Vec<u8>) {
    numbers.into_iter().for_each(|number| bytes.extend((number as f64).to_le_bytes()));
}

fn pack_write(write: &Write, is_last_of_group: bool, bytes: &mut Vec<u8>) {
    let (action, cost) = match write.action {
        Action::Report => (0, Cost::Known(0)),
        Action::Take(cost) => (1, cost),
        Action::Check(cost) => (2, cost),
        Action::Restore { .. } => (3, Cost::Known(0)),
    };
    let Write { window, correction, expects_share, is_sliding, .. } = *write;
    let is_reserve = matches!(cost, Cost::Reserve(_));
    bytes.push(action);
    let flags = [is_last_of_group, is_reserve, expects_share, is_sliding, window.is_aligned];
    bytes.extend(flags.map(u8::from));
    let (cost, allowance) = (Amounts::from(cost), write.allowance.try_into().unwrap_or(i64::MAX));
    pack(
        [write.share.cast_signed(), write.stamp, window.period, window.end, write.time_left],
        bytes,
    );
    pack([correction.used, correction.held, allowance, cost.used, cost.held], bytes);
    pack([write.block_wanted, write.block_in_hand], bytes);
}

fn pack_backup(action: &Action) -> Option<Vec<u8>> {
    let Action::Restore { backup, age, own } = action else { return None };
    let mut bytes = Vec::new();
    pack([own.used, own.held, backup.base, backup.folded_until, *age], &mut bytes);
    let shares =
        backup.shares.iter().flat_map(|&(id, stamp, used)| [id.cast_signed(), stamp, used]);
    pack(shares, &mut bytes);
    Some(bytes)
}

fn read_reply(value: Value) -> RedisResult<Reply> {
    match value {
        Value::BulkString(bytes) => unpack_reply(&bytes).ok_or_else(malformed_reply),
        message => {
            let (message,): (String,) = redis::from_redis_value(message)?;
            let (code, detail) = message.split_once(' ').unwrap_or((&message, ""));
            Err(redis::make_extension_error(code.into(), Some(detail.into())))
        }
    }
}

fn unpack_reply(bytes: &[u8]) -> Option<Reply> {
    let (outcome, numbers) = bytes.split_first()?;
    let (head, shares) = numbers.as_chunks().0.split_first_chunk::<8>()?;
    let number = |bytes| f64::from_le_bytes(bytes) as i64;
    let [used, held, block, time_left, period, end, aligned, folded_until] = head.map(number);
    let shares = shares.as_chunks::<6>().0.iter().map(|share| {
        let [id, stamp, used, held, used_correction, held_correction] = share.map(number);
        let correction = Amounts { used: used_correction, held: held_correction };
        StoredShare { id: id.cast_unsigned(), stamp, total: Amounts { used, held }, correction }
    });
    let outcomes = [
        Outcome::Granted,
        Outcome::NotGranted(Verdict::Fits),
        Outcome::NotGranted(Verdict::UsedUp),
        Outcome::NotGranted(Verdict::Held),
        Outcome::Superseded,
        Outcome::ShareMissing,
        Outcome::WindowOver,
    ];
    Some(Reply {
        outcome: *outcomes.get(usize::from(*outcome))?,
        total: Amounts { used, held },
        block,
        window: (period >= 0).then_some(WindowName { period, end, is_aligned: aligned == 1 }),
        time_left,
        folded_until,
        shares: shares.collect(),
    })
}
