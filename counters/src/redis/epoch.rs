//! Finding out that Redis has lost data. `epoch.lua` has the rules.

use std::cell::{Cell, RefCell};
use std::sync::LazyLock;

use futures::future::try_join_all;
use redis::RedisResult;

use super::connection::{Connection, Lua, lua};
use super::writes::{DATA_LOSS, Guard};
use crate::local::random_id;

static EPOCH: Lua = LazyLock::new(|| lua(include_str!("epoch.lua")));

/// Each master of a cluster can lose its data alone. These keys lie evenly over a cluster's slots, so
/// that each of up to 16 masters has one. A single server has only the first.
const KEYS: [u16; 16] = [179, 9, 46, 68, 325, 14, 47, 361, 326, 17, 44, 375, 38, 16, 52, 129];

fn key(index: usize) -> String {
    format!("keygate:epoch:{}", KEYS[index])
}

#[derive(Clone, Copy)]
struct Epoch {
    number: i64,
    id: i64,
    beat: i64,
}

#[derive(Clone, Copy)]
pub(super) enum Activity {
    Counting,
    /// Makes the other pods wait for this one.
    Restoring,
    /// Ends the recovery, for all pods.
    Recovered,
}

/// What this pod has seen of each key, through all its connections.
#[derive(Default)]
pub(super) struct Epochs {
    seen: RefCell<[Option<Epoch>; KEYS.len()]>,
    /// Set when an epoch has changed, and cleared by whoever then restores the counters.
    pub has_lost_data: Cell<bool>,
    /// What Redis showed before this time, it still has if the epoch is unchanged. 0 promises nothing.
    pub intact_until: Cell<i64>,
}

impl Epochs {
    /// Returns 0, or during a recovery a number that rises for as long as any pod restores.
    pub(super) async fn beat(&self, connection: &Connection, doing: Activity) -> RedisResult<i64> {
        let keys = if connection.has_all_keys() { 1 } else { KEYS.len() };
        let beats = (0..keys).map(|index| self.beat_one(connection, index, doing));
        Ok(try_join_all(beats).await?.into_iter().sum())
    }

    async fn beat_one(
        &self,
        connection: &Connection,
        index: usize,
        doing: Activity,
    ) -> RedisResult<i64> {
        let seen = self.seen.borrow()[index].unwrap_or(Epoch { number: -1, id: 0, beat: 0 });
        let doing = match doing {
            Activity::Counting => "counting",
            Activity::Restoring => "restoring",
            Activity::Recovered => "recovered",
        };
        let arguments = (seen.number, seen.id, seen.beat, random_id(), doing);
        let (number, id, beat, recovery) =
            connection.evaluate(&EPOCH, &[key(index)], &arguments).await?;
        // Two beats may be under way at once.
        let seen = &mut self.seen.borrow_mut()[index];
        if seen.is_none_or(|seen| (number, beat) > (seen.number, seen.beat)) {
            self.has_lost_data.update(|had| had || seen.is_some_and(|seen| seen.id != id));
            *seen = Some(Epoch { number, id, beat });
        }
        Ok(recovery)
    }

    /// Gives the same error as a write whose guard has failed.
    pub(super) fn ensure_no_loss(&self) -> RedisResult<()> {
        match self.has_lost_data.get() {
            true => Err(redis::make_extension_error(DATA_LOSS.into(), None)),
            false => Ok(()),
        }
    }

    /// `None` for a cluster, where a counter's script cannot read another key.
    pub(super) fn guard(&self, connection: &Connection) -> Option<Guard> {
        let seen = self.seen.borrow()[0].filter(|_| connection.has_all_keys())?;
        Some(Guard { key: key(0), id: seen.id })
    }
}
