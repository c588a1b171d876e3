//! The commands and scripts that count in Redis. The keys are the same with or without a cluster,
//! and in every release.

use std::collections::HashMap;
use std::fmt::Display;
use std::sync::LazyLock;

use keygate_core::Name;
use redis::aio::MultiplexedConnection;
use redis::cluster_async::ClusterConnection;
use redis::cluster_routing::{MultipleNodeRoutingInfo, RoutingInfo};
use redis::{
    Cmd, ErrorKind, FromRedisValue, RedisResult, RedisWrite, Script, ServerErrorKind, ToRedisArgs,
};

use crate::receipt::{Adjustment, Charge, Counter, Receipt, Subject, Usage};
use crate::tally::{DAYS, History, Tally};

/// A script's source, and its digest.
type Lua = LazyLock<(&'static str, Script)>;

static TAKE: Lua =
    LazyLock::new(|| lua(concat!(include_str!("sliding.lua"), include_str!("take.lua"))));
static ADJUST: Lua =
    LazyLock::new(|| lua(concat!(include_str!("sliding.lua"), include_str!("adjust.lua"))));
static COUNT: Lua = LazyLock::new(|| lua(include_str!("count.lua")));
static TALLY: Lua = LazyLock::new(|| lua(include_str!("tally.lua")));

fn lua(source: &'static str) -> (&'static str, Script) {
    (source, Script::new(source))
}

#[derive(Clone)]
pub(super) enum Connection {
    /// To a server that has all the keys.
    Standalone(MultiplexedConnection),
    /// To a proxy for a cluster.
    ClusterProxy(MultiplexedConnection),
    Cluster(ClusterConnection),
}

impl Connection {
    /// Counts a call against two limits that last a millisecond, so the probe fails whenever a real
    /// call would.
    pub(super) async fn probe(&self) -> RedisResult<()> {
        let charge = |limit: &str, is_quota| {
            let counter = Counter { limit: limit.into(), subject: Subject::Others };
            let (calls, period) = (u32::MAX.into(), Some(1));
            Charge { counter, is_quota, is_sliding: false, calls, period, left: period }
        };
        self.take(&[charge("rate:probe:", false), charge("quota:probe:", true)]).await?;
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

    /// Charges all of the limits or none.
    pub(super) async fn take(&self, charges: &[Charge]) -> RedisResult<Receipt> {
        match self {
            Self::Standalone(_) => self.take_together(charges).await,
            Self::ClusterProxy(_) | Self::Cluster(_) => self.take_in_turn(charges).await,
        }
    }

    /// Charges several calls with one script, on a server that has all the keys. A call gets `None`
    /// if it met an error and has to be sent again alone.
    pub(super) async fn take_many(&self, calls: &[&[Charge]]) -> RedisResult<Vec<Option<Receipt>>> {
        let charges = || calls.iter().copied().flatten();
        let keys: Vec<_> = charges().map(|charge| &charge.counter).collect();
        let numbers = charges().flat_map(|Charge { calls, period, left, is_sliding, .. }| {
            [
                (*calls).try_into().unwrap_or(i64::MAX),
                period.unwrap_or(0),
                encode_time_left(*left, *is_sliding),
            ]
        });
        let numbers: Vec<_> = numbers.chain(calls.iter().map(|call| call.len() as i64)).collect();
        let result = self.run(&TAKE, &keys, &numbers, calls.len() + 2 * keys.len()).await?;
        let mut rest = &result[..];
        let receipts = calls.iter().map(|charges| {
            let (outcome, pairs) = rest.split_off(..=2 * charges.len())?.split_first()?;
            let usage =
                pairs.chunks(2).zip(*charges).map(|(pair, charge)| usage(pair, charge.period));
            (*outcome >= 0).then(|| Receipt { charged: *outcome == 1, usage: usage.collect() })
        });
        Ok(receipts.collect())
    }

    /// Charges calls whose windows are open, on a server that has all the keys. Returns each
    /// counter's count, or zeros for a call that was not charged and is left to
    /// [`take_many`](Self::take_many).
    pub(super) async fn count(&self, calls: &[&[Charge]]) -> RedisResult<Vec<u64>> {
        let keys: Vec<_> = calls.iter().copied().flatten().map(|charge| &charge.counter).collect();
        let mut limits = Vec::with_capacity(size_of::<f64>() * keys.len());
        for call in calls {
            for (charge, position) in call.iter().zip(1..) {
                let limit = charge.calls as f64;
                limits.extend(if position == call.len() { limit } else { -limit }.to_le_bytes());
            }
        }
        let used: Vec<u8> = self.evaluate(&COUNT, &keys, &limits).await?;
        let used = used.as_chunks().0.iter().map(|bytes| f64::from_le_bytes(*bytes) as u64);
        check_length(used.collect(), keys.len())
    }

    async fn take_together(&self, charges: &[Charge]) -> RedisResult<Receipt> {
        let wrong = (ErrorKind::UnexpectedReturnType, "a script gave no receipt");
        self.take_many(&[charges]).await?.pop().flatten().ok_or_else(|| wrong.into())
    }

    /// In a cluster, a script can use only one key. So each limit is charged in turn, and refunded
    /// if a later limit refuses. Quotas come last, so that a call that is over its rate limit never
    /// holds a quota's last unit.
    async fn take_in_turn(&self, charges: &[Charge]) -> RedisResult<Receipt> {
        let mut order: Vec<_> = (0..charges.len()).collect();
        order.sort_by_key(|at| charges[*at].is_quota);
        let mut all = vec![Usage { used: 0, left: None }; charges.len()];
        for (charged_so_far, &at) in order.iter().enumerate() {
            let taken = self.take_together(&charges[at..=at]).await;
            if let Ok(Receipt { charged, usage }) = &taken {
                all[at] = usage[0];
                if *charged {
                    continue;
                }
            }
            for (step, &other) in
                order.iter().enumerate().filter(|(step, _)| *step != charged_so_far)
            {
                all[other] = self
                    .adjust(&Adjustment::of(&charges[other], -i64::from(step < charged_so_far)))
                    .await?;
            }
            return taken.map(|_| Receipt { charged: false, usage: all });
        }
        Ok(Receipt { charged: true, usage: all })
    }

    pub(super) async fn adjust(&self, adjustment: &Adjustment) -> RedisResult<Usage> {
        let Adjustment { counter, at_least, calls, period, left, is_sliding } = adjustment;
        let at_least = (*at_least).try_into().unwrap_or(i64::MAX);
        let numbers = [at_least, *calls, period.unwrap_or(0), encode_time_left(*left, *is_sliding)];
        Ok(usage(&self.run(&ADJUST, &[counter], &numbers, 2).await?, *period))
    }

    /// `None` if the counter has no open window.
    pub(super) async fn read(&self, counter: &Counter) -> RedisResult<Option<Usage>> {
        let key = counter.to_string();
        let used: Option<u64> = self.query(redis::cmd("HGET").arg(&key).arg("used")).await?;
        let left: i64 = self.query(redis::cmd("PTTL").arg(&key)).await?;
        Ok(used.map(|used| Usage { used, left: (left >= 0).then_some(left) }))
    }

    pub(super) async fn add(&self, subscription: &Name, day: i64, tally: Tally) -> RedisResult<()> {
        let [calls, refusals] = [tally.day.calls, tally.day.refusals].map(u64::cast_signed);
        let numbers = [day, DAYS, calls, refusals, tally.last_used[0], tally.last_used[1]];
        self.run(&TALLY, &[usage_key(subscription)], &numbers, 0).await.map(drop)
    }

    pub(super) async fn history(&self, subscription: &Name) -> RedisResult<History> {
        let fields: HashMap<String, i64> =
            self.query(redis::cmd("HGETALL").arg(usage_key(subscription))).await?;
        let last_used = ["primary", "secondary"].map(|slot| fields.get(slot).copied().unwrap_or(0));
        let mut history = History { last_used, ..History::default() };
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

    async fn query<T: FromRedisValue>(&self, command: &Cmd) -> RedisResult<T> {
        match self.clone() {
            Self::Standalone(mut server) | Self::ClusterProxy(mut server) => {
                command.query_async(&mut server).await
            }
            Self::Cluster(mut cluster) => command.query_async(&mut cluster).await,
        }
    }

    /// Runs a script that has to return `length` numbers.
    async fn run(
        &self,
        lua: &Lua,
        keys: &[impl Display],
        numbers: &[i64],
        length: usize,
    ) -> RedisResult<Vec<i64>> {
        check_length(self.evaluate(lua, keys, &numbers).await?, length)
    }

    async fn evaluate<T: FromRedisValue>(
        &self,
        lua: &Lua,
        keys: &[impl Display],
        arguments: &impl ToRedisArgs,
    ) -> RedisResult<T> {
        let (source, script) = &**lua;
        let command = |name: &str, script: &str| {
            let mut command =
                Cmd::with_capacity(3 + keys.len() + arguments.num_of_args(), 96 * keys.len());
            command.arg(name).arg(script).arg(keys.len());
            keys.iter().for_each(|key| command.write_arg_fmt(key));
            command.arg(arguments).take()
        };
        let by_digest = command("EVALSHA", script.get_hash());
        match self.query(&by_digest).await {
            Err(error) if error.kind() == ErrorKind::Server(ServerErrorKind::NoScript) => {
                match self {
                    Self::Standalone(_) | Self::ClusterProxy(_) => {
                        self.query::<()>(redis::cmd("SCRIPT").arg("LOAD").arg(source)).await?;
                        self.query(&by_digest).await
                    }
                    // `SCRIPT LOAD` goes to every node, and would fail if any node were down.
                    Self::Cluster(_) => self.query(&command("EVAL", source)).await,
                }
            }
            result => result,
        }
    }
}

fn check_length<T>(result: Vec<T>, length: usize) -> RedisResult<Vec<T>> {
    let wrong = (ErrorKind::UnexpectedReturnType, "a script's answer has the wrong length");
    if result.len() == length { Ok(result) } else { Err(wrong.into()) }
}

/// How long a window that opens now would last, in the scripts' encoding.
fn encode_time_left(left: Option<i64>, is_sliding: bool) -> i64 {
    if is_sliding { -1 } else { left.unwrap_or(0) }
}

fn usage_key(subscription: &Name) -> String {
    format!("keygate:usage:{subscription}")
}

fn usage(pair: &[i64], period: Option<i64>) -> Usage {
    Usage { used: pair[0].unsigned_abs(), left: period.map(|_| pair[1]) }
}
