//! Reports of the usage of a resource group's Products and Apis.

mod question;
mod records;

use std::collections::VecDeque;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use jiff::civil::Date;
use jiff::{SignedDuration, Timestamp};
use keygate_counters::Meter;
use keygate_counters::usage::{Dimension, Query, Row};
use keygate_store::Kind;
use tokio::sync::Semaphore;

use self::question::{FIELDS, read_filter, read_interval, read_order};
use self::records::Ids;
use crate::backend::Action;
use crate::call::Call;
use crate::error::{Error, Result};
use crate::page::{LARGEST_SIZE, Page};
use crate::response::Response;
use crate::route::Grouping;

/// Each reads a whole range from Redis, and may hold a row for every subscription.
const REPORTS_AT_ONCE: usize = 2;
/// A report's later pages come from what its first page has read, so that no row moves between pages.
const REPORTS_KEPT: usize = 2;
const KEPT_FOR: Duration = Duration::from_secs(300);

pub(crate) struct Reports {
    meter: Option<Meter>,
    running: Semaphore,
    /// The latest comes first.
    kept: Mutex<VecDeque<KeptReport>>,
}

struct KeptReport {
    key: String,
    read_at: Instant,
    rows: Arc<Vec<Row>>,
}

impl Reports {
    pub(crate) fn new(meter: Option<Meter>) -> Self {
        Self { meter, running: Semaphore::new(REPORTS_AT_ONCE), kept: Mutex::default() }
    }

    pub(crate) async fn respond(&self, call: &Call, grouping: Grouping) -> Result<Response> {
        let group = &call.place.group;
        if !call.allows(Action::on_all("update", Kind::Product, group)).await? {
            call.require(Action::on_all("report", Kind::Product, group)).await?;
        }
        let page = Page::with_usual_size(call, LARGEST_SIZE)?;
        let interval = match grouping {
            Grouping::Time => read_interval(&call.query("interval").unwrap_or_default())?,
            _ => 1,
        };
        let asked = (grouping, interval, call.query("$filter"), call.query("$orderby"));
        let key = format!("{group} {} {asked:?}", call.place.service);
        let rows = match self.recall(&key).filter(|_| page.skip > 0) {
            Some(rows) => rows,
            None => self.keep(key, self.read(call, grouping, interval).await?),
        };
        let directory = &call.directory.read();
        let ids = Ids { place: &call.place, directory };
        Ok(page.respond(call, rows.iter(), |row| ids.record(grouping, row, interval)))
    }

    fn recall(&self, key: &str) -> Option<Arc<Vec<Row>>> {
        let mut kept = self.kept.lock().unwrap_or_else(PoisonError::into_inner);
        kept.retain(|own| own.read_at.elapsed() < KEPT_FOR);
        kept.iter().find(|own| own.key == key).map(|own| own.rows.clone())
    }

    fn keep(&self, key: String, rows: Vec<Row>) -> Arc<Vec<Row>> {
        let (rows, mut kept) =
            (Arc::new(rows), self.kept.lock().unwrap_or_else(PoisonError::into_inner));
        kept.retain(|own| own.key != key);
        kept.push_front(KeptReport { key, read_at: Instant::now(), rows: rows.clone() });
        kept.truncate(REPORTS_KEPT);
        rows
    }

    async fn read(&self, call: &Call, grouping: Grouping, interval: i64) -> Result<Vec<Row>> {
        let (range, tests) = read_filter(call.filter(&FIELDS)?, Timestamp::now())?;
        let order = call.query("$orderby").map(|text| read_order(&text)).transpose()?;
        let meter = self.meter.as_ref().ok_or_else(|| {
            Error::not_served(
                "Usage is not recorded. Give keygate a Redis, and its gateways --usage.",
            )
        })?;
        let by: &[_] = match grouping {
            Grouping::Subscription => &[Dimension::Subscription, Dimension::Product],
            Grouping::Api => &[Dimension::Api],
            Grouping::Product => &[Dimension::Product],
            Grouping::User => &[Dimension::Owner],
            Grouping::Time => &[Dimension::Day],
        };
        let group = call.place.group.clone();
        let query = Query::new(range, by).only(move |label| label.is_published_in(&group));
        let query = tests.iter().fold(query, |query, (field, id)| {
            query.only(
                Ids { place: &call.place, directory: &call.directory.read() }.wanted(field, id),
            )
        });
        let _permit = self.running.acquire().await;
        let mut rows = meter.report(query).await?.all().await?;
        rows.sort_by(|one, other| (one.day, &one.label).cmp(&(other.day, &other.label)));
        if grouping == Grouping::Time {
            join_days(&mut rows, range.from, interval);
        }
        if let Some((figure, is_descending)) = order {
            rows.sort_by_key(|row| {
                if is_descending { !figure(&row.figures) } else { figure(&row.figures) }
            });
        }
        Ok(rows)
    }
}

/// Adds up sorted days into intervals, of which the first starts on the day `from`.
fn join_days(rows: &mut Vec<Row>, from: Date, interval: i64) {
    for day in rows.iter_mut().filter_map(|row| row.day.as_mut()) {
        let late = day.duration_since(from).as_hours() / 24 % interval;
        *day = day.saturating_sub(SignedDuration::from_hours(24 * late));
    }
    rows.dedup_by(|later, first| {
        let is_same = later.day == first.day;
        if is_same {
            first.figures += later.figures;
        }
        is_same
    });
}
