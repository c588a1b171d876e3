//! How rows of usage are laid out in Redis.
//!
//! Subscriptions are spread over buckets, so that no hash is large and a reader needs no `SCAN`. A
//! bucket's keys share a hash tag, so one script can use them all in a cluster.
//!
//! | key after `keygate:rows:{BUCKET}:` | field | |
//! | --- | --- | --- |
//! | `2026-11` | `SUBSCRIPTION PRODUCT API OWNER` | the month's rows |
//! | `2026-11-30` | the start of that text's digest | the day's rows |
//! | `2026-11:products` | `PRODUCT DAY` | each Product's sums |
//! | `2026-11-30:POD` | as for the day | what one pod has written |
//!
//! A value is a row's figures, with spaces between them.

use std::collections::HashMap;
use std::sync::LazyLock;

use futures::future::try_join_all;
use jiff::civil::Date;
use keygate_core::Name;
use redis::RedisResult;
use sha2::{Digest, Sha256};

use super::connection::{Connection, Lua, lua};
use crate::clock::now;
use crate::usage::calendar::{DateRange, Period, date_of, number_of};
use crate::usage::row::{Figures, Label, Row};

/// Has the field `since`, the first day with rows.
const SUMMARY_KEY: &str = "keygate:rows";
/// For how many days from its start Redis knows what each pod has written of a day. A pod writes only
/// today's and yesterday's rows.
const POD_DAYS: i64 = 3;
/// Long enough for any write that is still on its way to have arrived.
const RETIRED_POD_SECONDS: u32 = 600;

static ROWS: Lua = LazyLock::new(|| lua(include_str!("rows.lua")));
static SINCE: Lua = LazyLock::new(|| lua(include_str!("since.lua")));

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Bucket(u16);

impl Bucket {
    const COUNT: u16 = 1024;

    pub(crate) fn all() -> impl Iterator<Item = Self> {
        (0..Self::COUNT).map(Self)
    }

    pub(crate) fn of(subscription: &Name) -> Self {
        let digest = Sha256::digest(subscription.as_str());
        Self(u16::from_be_bytes([digest[0], digest[1]]) % Self::COUNT)
    }

    pub(super) fn of_row(label: &Label) -> Self {
        label.subscription.as_ref().map_or(Self(0), Self::of)
    }

    fn key(self, period: Period) -> String {
        format!("keygate:rows:{{{}}}:{period}", self.0)
    }

    fn products_key(self, day: Date) -> String {
        self.key(Period::month_of(day)) + ":products"
    }

    fn pod_key(self, day: Date, pod: u64) -> String {
        format!("{}:{pod:x}", self.key(Period::Day(day)))
    }
}

/// The owner comes last, since only it can hold a space.
fn field_of(Label { subscription, owner, product, api }: &Label) -> String {
    let [subscription, product, api] =
        [subscription, product, api].map(|name| name.as_ref().map_or("", Name::as_str));
    format!("{subscription} {product} {api} {owner}")
}

fn label_in(field: &str) -> Option<Label> {
    let mut parts = field.splitn(4, ' ');
    let mut name =
        || parts.next()?.split_once('/').map(|(namespace, name)| Name::new(namespace, name));
    let (subscription, product, api) = (name(), name(), name());
    Some(Label { subscription, product, api, owner: parts.next()?.into() })
}

fn id_of(field: &str) -> String {
    hex::encode(&Sha256::digest(field)[..10])
}

fn product_field(product: &Name, day: Date) -> String {
    format!("{product} {}", day.day())
}

fn value_of(figures: &Figures) -> String {
    let (mut value, mut digits) = (String::with_capacity(64), itoa::Buffer::new());
    figures.to_array().into_iter().for_each(|figure| value.extend([digits.format(figure), " "]));
    value.pop();
    value
}

fn figures_in(value: &str) -> Figures {
    Figures::from_values(value.split(' ').map(|figure| figure.parse().unwrap_or(u64::MAX)))
}

impl Connection {
    pub(super) async fn note_since(&self, day: i64) -> RedisResult<()> {
        self.evaluate(&SINCE, &[SUMMARY_KEY], &date_of(day).to_string()).await
    }

    pub(crate) async fn since(&self) -> RedisResult<Option<Date>> {
        let day: Option<String> =
            self.query(redis::cmd("HGET").arg(SUMMARY_KEY).arg("since")).await?;
        Ok(day.and_then(|day| day.parse().ok()))
    }

    /// Each of `rows` has all that the `pod` has counted on that day.
    pub(super) async fn write_rows(
        &self,
        pod: u64,
        (bucket, day): (Bucket, i64),
        rows: Vec<(&Label, &Figures)>,
    ) -> RedisResult<()> {
        let date = date_of(day);
        let periods = [Period::Day(date), Period::month_of(date)];
        let [day_key, month_key] = periods.map(|period| bucket.key(period));
        let keys = [bucket.pod_key(date, pod), day_key, month_key, bucket.products_key(date)];
        // A day more than a reader asks for, since clocks differ.
        let [day_end, month_end] = periods.map(|period| number_of(period.expiry()) + 1);
        let ends = [day + POD_DAYS, day_end, month_end, month_end];
        let mut arguments = ends.map(|end| (end * 86_400 - now() / 1000).to_string()).to_vec();
        for (label, figures) in rows {
            let (field, product) = (field_of(label), label.product.as_ref());
            let product = product.map(|name| product_field(name, date)).unwrap_or_default();
            arguments.extend([id_of(&field), field, product, value_of(figures)]);
        }
        self.evaluate(&ROWS, &keys, &arguments).await
    }

    /// Lets Redis soon forget what a pod has written, once it will write no more.
    pub(super) async fn retire(&self, pod: u64, (bucket, day): (Bucket, i64)) -> RedisResult<()> {
        let key = bucket.pod_key(date_of(day), pod);
        self.query(redis::cmd("EXPIRE").arg(key).arg(RETIRED_POD_SECONDS)).await
    }

    async fn hash(&self, key: String) -> RedisResult<Vec<(String, String)>> {
        self.query(redis::cmd("HGETALL").arg(key)).await
    }

    /// `periods` are in order.
    pub(crate) async fn rows(
        &self,
        bucket: Bucket,
        periods: &[Period],
        is_wanted: &(dyn Fn(&Label) -> bool + Send + Sync),
    ) -> RedisResult<Vec<Row>> {
        let mut rows = Vec::new();
        for periods in periods.chunk_by(|one, next| one.month() == next.month()) {
            let month = self.hash(bucket.key(periods[0].month())).await?;
            let wanted = month.iter().filter_map(|(field, value)| {
                Some((label_in(field).filter(is_wanted)?, field, value))
            });
            if let [Period::Month(_)] = periods {
                let row = |(label, _, value): (_, _, &String)| Row {
                    day: None,
                    label,
                    figures: figures_in(value),
                };
                rows.extend(wanted.map(row));
                continue;
            }
            let labels: HashMap<_, _> =
                wanted.map(|(label, field, _)| (id_of(field), label)).collect();
            if labels.is_empty() {
                continue;
            }
            let days = try_join_all(periods.iter().map(|day| self.hash(bucket.key(*day)))).await?;
            for (Period::Day(day) | Period::Month(day), fields) in periods.iter().zip(days) {
                rows.extend(fields.iter().filter_map(|(id, value)| {
                    let label = labels.get(id)?.clone();
                    Some(Row { day: Some(*day), label, figures: figures_in(value) })
                }));
            }
        }
        Ok(rows)
    }

    pub(crate) async fn product_days(
        &self,
        bucket: Bucket,
        product: &Name,
        month: DateRange,
    ) -> RedisResult<Vec<(Date, Figures)>> {
        let fields: Vec<_> = month.days().map(|day| product_field(product, day)).collect();
        let values: Vec<Option<String>> = self
            .query(redis::cmd("HMGET").arg(bucket.products_key(month.from)).arg(fields))
            .await?;
        let days = month.days().zip(values);
        Ok(days.filter_map(|(day, value)| Some((day, figures_in(&value?)))).collect())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// What has been stored must stay readable.
    #[test]
    fn the_layout_does_not_change() {
        let subscription = Name::new("shop", "acme");
        let label = Label {
            subscription: Some(subscription.clone()),
            owner: "Acme / Sons ".into(),
            product: None,
            api: Some(Name::new("shop", "orders")),
        };
        let field = "shop/acme  shop/orders Acme / Sons ";
        assert_eq!((field_of(&label), label_in(field)), (field.into(), Some(label)));
        assert_eq!(id_of(field), "12f90efff84ee9b70b3c");
        let month = Period::month_of(jiff::civil::date(2026, 11, 30));
        assert_eq!(Bucket::of(&subscription).key(month), "keygate:rows:{255}:2026-11");
        let figures = figures_in("1 2 3 4 5 6 7 8 9 10 11 12 13");
        assert_eq!(figures.named().map(|(_, n)| n), [10, 1, 2, 3, 4, 5, 6, 8, 9, 10, 11, 12, 7]);
    }
}
