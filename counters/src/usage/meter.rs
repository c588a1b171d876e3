//! Reads usage and quotas.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use jiff::ToSpan;
use jiff::civil::Date;
use keygate_core::{Name, canonical_owner};
use keygate_policy::spec::CountBy;
use keygate_policy::{Counter, Limit, PolicyScope, Subject};

use super::calendar::{DateRange, UsageError, number_of, today};
use super::history::{DAYS, History};
use super::reader::Reader;
use super::recorder::Recorder;
use super::report::{Dimension, Query, Report};
use super::row::{Figures, Row};
use crate::limits::SharedCounters;
use crate::options::Redis;
use crate::receipt::Usage;
use crate::redis::OnDemandConnection;

type ReadCounter = Arc<dyn Fn(&Counter) -> Option<Usage> + Send + Sync>;

/// A method that returns an `Option` returns `None` while Redis is unavailable.
#[derive(Clone)]
pub struct Meter {
    reader: Reader,
    /// With `None`, limits are counted in this process.
    redis: Option<Arc<OnDemandConnection>>,
    local: ReadCounter,
}

#[non_exhaustive]
pub struct QuotaUse {
    pub used: u64,
    /// `None` if the quota never renews, or has not been used in this period.
    pub renews_in: Option<Duration>,
}

fn log_failure<T>(read: Result<T, UsageError>) -> Option<T> {
    read.inspect_err(|error| tracing::warn!("{error}")).ok()
}

impl Meter {
    /// Reads what gateways have written to this Redis.
    pub fn of_redis(redis: &Redis) -> Result<Self, String> {
        let redis = Arc::new(OnDemandConnection::new(redis)?);
        Ok(Self {
            reader: Reader::Redis(redis.clone()),
            redis: Some(redis),
            local: Arc::new(|_| None),
        })
    }

    pub fn of_gateway(
        recorder: &Recorder,
        counters: &SharedCounters,
        redis: Option<&Redis>,
    ) -> Self {
        let in_memory = || Reader::Memory(recorder.ledger.clone(), recorder.started);
        Self {
            reader: recorder.redis.clone().map_or_else(in_memory, Reader::Redis),
            redis: redis.and_then(|redis| OnDemandConnection::new(redis).ok()).map(Arc::new),
            local: Arc::new(counters.reader()),
        }
    }

    /// The first day that has rows, if any has.
    pub async fn since(&self) -> Result<Option<Date>, UsageError> {
        self.reader.since().await
    }

    pub async fn report(&self, query: Query) -> Result<Report, UsageError> {
        Report::start(&self.reader, query).await
    }

    /// A Product's sums for each day of a month. They are kept for as long as the month is.
    pub async fn product_days(
        &self,
        product: &Name,
        month: DateRange,
    ) -> Result<BTreeMap<Date, Figures>, UsageError> {
        self.reader.product_days(product, month).await
    }

    /// All that was counted under this name, whoever owned it.
    pub async fn history(&self, subscription: &Name) -> Option<History> {
        log_failure(self.reader.history(subscription).await)
    }

    /// The history without other owners' calls, and the rows that it is the sum of, by day and Api.
    /// Calls that an earlier release has counted have no rows, and stay in the history.
    pub async fn history_of_owner(
        &self,
        subscription: &Name,
        owner: &str,
    ) -> Option<(History, Vec<Row>)> {
        // A gateway writes rows first, so every call in this history that has a row is in `rows`.
        let mut history = self.history(subscription).await?;
        let range = DateRange { from: today().saturating_sub((DAYS - 1).days()), to: today() };
        let query = Query::new(range, &[Dimension::Day, Dimension::Owner, Dimension::Api]);
        let report = log_failure(self.report(query.of_subscription(subscription)).await)?;
        let mut rows = log_failure(report.all().await)?;
        let number = |row: &Row| row.day.map_or(0, number_of);
        rows.iter()
            .for_each(|row| history.days.entry(number(row)).or_default().subtract(&row.figures));
        rows.retain(|row| canonical_owner(&row.label.owner) == canonical_owner(owner));
        rows.iter().for_each(|row| history.days.entry(number(row)).or_default().add(&row.figures));
        Some((history, rows))
    }

    /// `tenant` is the tenant that the subscription is counted under. Also returns `None` for a
    /// quota by address or by key.
    pub async fn quota(
        &self,
        scope: PolicyScope<'_>,
        quota: &Limit,
        subscription: &Name,
        tenant: &Name,
    ) -> Option<QuotaUse> {
        let counter = &quota.counter(
            scope,
            match quota.by {
                _ if quota.key.is_some() => return None,
                CountBy::Subscription => Subject::Subscription(subscription.clone()),
                CountBy::Owner => Subject::Owner(tenant.clone()),
                _ => return None,
            },
        );
        let (used, left) = match &self.redis {
            Some(redis) => {
                redis.run(|redis| async move { redis.read(counter).await }).await.ok()?
            }
            None => (self.local)(counter).map_or((0, None), |usage| (usage.used, usage.left)),
        };
        Some(QuotaUse {
            used,
            renews_in: left.map(|left| Duration::from_millis(left.unsigned_abs())),
        })
    }
}
