//! Where rows are read from: Redis, or the memory of the gateway that runs in this process.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};
use jiff::civil::Date;
use keygate_core::Name;
use redis::RedisError;

use super::calendar::{DAY_MILLISECONDS, DateRange, UsageError, date_of, today};
use super::history::{DAYS, History, Latest};
use super::ledger::{Destination, Ledger};
use super::row::{Figures, Label, Row};
use super::tally::TallyMap;
use crate::clock::now;
use crate::redis::{Bucket, Connection, OnDemandConnection};

const BUCKETS_AT_ONCE: usize = 8;
const BUCKET_TIMEOUT: Duration = Duration::from_secs(10);

pub(super) type Filter = Arc<dyn Fn(&Label) -> bool + Send + Sync>;
/// Each item has all the rows of the subscriptions that it has any of.
pub(super) type Rows = BoxStream<'static, Result<Vec<Row>, UsageError>>;

#[derive(Clone)]
pub(super) enum Reader {
    /// With the time at which counting began, in Unix milliseconds.
    Memory(Arc<Ledger>, i64),
    Redis(Arc<OnDemandConnection>),
}

impl From<RedisError> for UsageError {
    fn from(error: RedisError) -> Self {
        Self::Unavailable(error.to_string())
    }
}

fn read_memory<T>(ledger: &Ledger, read: impl FnOnce(&TallyMap) -> T) -> T {
    ledger.with_inbox(Destination::Storage, |all| read(all))
}

impl Reader {
    /// The first day that has usage.
    pub(super) async fn since(&self) -> Result<Option<Date>, UsageError> {
        match self {
            Self::Memory(_, started) => Ok(Some(date_of(started / DAY_MILLISECONDS))),
            Self::Redis(redis) => Ok(redis.run(|redis| async move { redis.since().await }).await?),
        }
    }

    /// Rows have a day if they are read `by_day`. `only` is a hint: `filter` has to agree with it.
    pub(super) async fn rows(
        &self,
        range: DateRange,
        by_day: bool,
        only: Option<&Name>,
        filter: Filter,
    ) -> Result<Rows, UsageError> {
        let redis = match self {
            Self::Redis(redis) => redis.clone(),
            Self::Memory(ledger, _) => {
                let rows = read_memory(ledger, |all| rows_in(all, range, &filter));
                return Ok(stream::iter([Ok(rows)]).boxed());
            }
        };
        let Some(since) = self.since().await? else { return Ok(stream::empty().boxed()) };
        let periods = Arc::new(range.periods(by_day, since, today())?);
        let buckets = only.map_or_else(|| Bucket::all().collect(), |name| vec![Bucket::of(name)]);
        let reading = stream::iter(buckets).map(move |bucket| {
            let (redis, periods, filter) = (redis.clone(), periods.clone(), filter.clone());
            async move {
                let read =
                    |redis: Connection| async move { redis.rows(bucket, &periods, &*filter).await };
                redis.run_within(BUCKET_TIMEOUT, read).await
            }
        });
        Ok(reading.buffered(BUCKETS_AT_ONCE).err_into().boxed())
    }

    pub(super) async fn product_days(
        &self,
        product: &Name,
        month: DateRange,
    ) -> Result<BTreeMap<Date, Figures>, UsageError> {
        let mut days = BTreeMap::<Date, Figures>::new();
        let mut add = |day, figures| *days.entry(day).or_default() += figures;
        match self {
            Self::Memory(ledger, _) => {
                let product = Some(product.clone());
                let filter: Filter = Arc::new(move |label| label.product == product);
                let rows = read_memory(ledger, |all| rows_in(all, month, &filter));
                rows.iter().for_each(|row| row.day.iter().for_each(|day| add(*day, row.figures)));
            }
            Self::Redis(redis) => {
                let read = |bucket| {
                    redis.run(move |redis| async move {
                        redis.product_days(bucket, product, month).await
                    })
                };
                let mut reading = stream::iter(Bucket::all()).map(read).buffered(BUCKETS_AT_ONCE);
                while let Some(found) = reading.try_next().await? {
                    found.into_iter().for_each(|(day, figures)| add(day, figures));
                }
            }
        }
        Ok(days)
    }

    pub(super) async fn history(&self, subscription: &Name) -> Result<History, UsageError> {
        match self {
            Self::Memory(ledger, started) => {
                let today = now() / DAY_MILLISECONDS;
                let history = read_memory(ledger, |all| history_in(all, subscription, today));
                Ok(History { since: Some(*started), ..history })
            }
            Self::Redis(redis) => {
                Ok(redis.run(|redis| async move { redis.history(subscription).await }).await?)
            }
        }
    }
}

fn rows_in(all: &TallyMap, range: DateRange, filter: &Filter) -> Vec<Row> {
    let rows = all.iter().filter_map(|((label, day), tally)| {
        let (day, figures) = (date_of(*day), tally.figures);
        let is_wanted = figures.calls() > 0 && range.contains(day) && filter(label);
        is_wanted.then(|| Row { day: Some(day), label: label.clone(), figures })
    });
    rows.collect()
}

fn history_in(all: &TallyMap, subscription: &Name, today: i64) -> History {
    let (mut history, mut latest) = (History::default(), Latest::default());
    for ((label, day), tally) in all {
        if label.subscription.as_ref() == Some(subscription) && *day > today - DAYS {
            latest.merge(&tally.latest);
            history.days.entry(*day).or_default().add(&tally.figures);
        }
    }
    History {
        last_used: latest.key_uses.map(|last| last.map_or(0, |last| last.time)),
        last_keys: latest.key_uses.map(|last| Some(last?.key)),
        spent_quota: latest.spent_quota,
        ..history
    }
}

#[cfg(test)]
mod tests {
    use super::super::{KeyTag, KeyUse, Tally};
    use super::*;

    #[test]
    fn a_history_adds_up_all_workers_by_day_for_thirty_days() {
        const DAY: i64 = DAY_MILLISECONDS;
        let (ledger, name) = (Ledger::new(2, Arc::default()), Name::new("a", "s"));
        ledger.open(Destination::Storage);
        for (subscription, worker, slot, refused, time) in [
            ("s", 0, 1, 0, 70 * DAY),
            ("s", 0, 1, 0, 72 * DAY - 1),
            ("s", 1, 0, 1, 100 * DAY + 2),
            ("s", 0, 0, 0, 100 * DAY + 1),
            ("t", 0, 0, 0, 100 * DAY + 3),
        ] {
            let figures = Figures { refused, succeeded: 1 - refused, ..Figures::default() };
            let mut tally = Tally { figures, ended: time, ..Tally::default() };
            tally.latest.key_uses[slot] = Some(KeyUse { time, key: KeyTag(0) });
            let label =
                Label { subscription: Some(name.sibling(subscription)), ..Label::default() };
            ledger.of_worker(worker).unwrap().add(label, &tally);
        }
        let History { days, last_used, .. } =
            read_memory(&ledger, |all| history_in(all, &name, 100));
        let days: Vec<_> = days.into_iter().map(|(n, day)| (n, day.calls, day.refusals)).collect();
        assert_eq!(
            (days, last_used),
            (vec![(71, 1, 0), (100, 1, 1)], [100 * DAY + 2, 72 * DAY - 1])
        );
    }
}
