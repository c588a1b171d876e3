//! Groups rows, and gives them out in runs that are each sorted.

use std::collections::BTreeMap;
use std::str::FromStr;
use std::sync::Arc;

use futures::TryStreamExt;
use jiff::civil::Date;
use keygate_core::Name;

use super::calendar::{DateRange, UsageError};
use super::reader::{Filter, Reader, Rows};
use super::row::{Figures, Label, Row};

/// A report by subscription holds about this many rows at a time.
const RUN: usize = 10_000;

/// What rows can be grouped by.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Dimension {
    Day,
    /// A name that has had several owners has a row for each.
    Subscription,
    /// An owner is told apart by the subscription's namespace, since anybody can write any owner in theirs.
    Owner,
    Product,
    Api,
}

impl FromStr for Dimension {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match text.trim().to_ascii_lowercase().as_str() {
            "day" => Ok(Self::Day),
            "subscription" => Ok(Self::Subscription),
            "owner" => Ok(Self::Owner),
            "product" => Ok(Self::Product),
            "api" => Ok(Self::Api),
            _ => Err("choose from day, subscription, owner, product and api"),
        }
    }
}

#[derive(Clone)]
pub struct Query {
    range: DateRange,
    by: Vec<Dimension>,
    subscription: Option<Name>,
    filter: Filter,
}

impl Query {
    pub fn new(range: DateRange, by: &[Dimension]) -> Self {
        Self { range, by: by.to_vec(), subscription: None, filter: Arc::new(|_| true) }
    }

    /// Leaves out the rows that are not wanted.
    #[must_use]
    pub fn only(self, is_wanted: impl Fn(&Label) -> bool + Send + Sync + 'static) -> Self {
        let earlier = self.filter;
        Self { filter: Arc::new(move |label| earlier(label) && is_wanted(label)), ..self }
    }

    /// Reads one subscription's rows, which is far quicker than reading all.
    #[must_use]
    pub fn of_subscription(self, name: &Name) -> Self {
        let subscription = Some(name.clone());
        Self { subscription: subscription.clone(), ..self }
            .only(move |label| label.subscription == subscription)
    }

    pub(super) fn is_by(&self, dimension: Dimension) -> bool {
        self.by.contains(&dimension)
    }

    fn group_of(&self, day: Option<Date>, label: Label) -> (Label, Option<Date>) {
        let by_subscription = self.is_by(Dimension::Subscription);
        let by_owner = by_subscription || self.is_by(Dimension::Owner);
        let subscription = label.subscription.filter(|_| by_owner);
        let label = Label {
            subscription: subscription
                .map(|name| if by_subscription { name } else { name.sibling("") }),
            owner: if by_owner { label.owner } else { Default::default() },
            product: label.product.filter(|_| self.is_by(Dimension::Product)),
            api: label.api.filter(|_| self.is_by(Dimension::Api)),
        };
        (label, day.filter(|_| self.is_by(Dimension::Day)))
    }
}

/// The answer to a [`Query`], which is read from storage as it is asked for.
pub struct Report {
    query: Query,
    /// `None` once all is read.
    rows: Option<Rows>,
}

impl Report {
    pub(super) async fn start(reader: &Reader, query: Query) -> Result<Self, UsageError> {
        let Query { range, subscription, filter, .. } = &query;
        let by_day = query.is_by(Dimension::Day);
        let rows = reader.rows(*range, by_day, subscription.as_ref(), filter.clone()).await?;
        Ok(Self { query, rows: Some(rows) })
    }

    /// The next rows, or `None` at the end. No group comes twice.
    pub async fn next_run(&mut self) -> Result<Option<Vec<Row>>, UsageError> {
        let mut groups = BTreeMap::<_, Figures>::new();
        let can_stop_early = self.query.is_by(Dimension::Subscription);
        while let Some(rows) = self.rows.as_mut().filter(|_| !can_stop_early || groups.len() < RUN)
        {
            let Some(rows) = rows.try_next().await? else {
                self.rows = None;
                break;
            };
            for Row { day, label, figures } in rows {
                *groups.entry(self.query.group_of(day, label)).or_default() += figures;
            }
        }
        let rows = groups.into_iter().map(|((label, day), figures)| Row { day, label, figures });
        Ok(Some(rows.collect::<Vec<_>>()).filter(|rows| !rows.is_empty()))
    }

    pub async fn all(mut self) -> Result<Vec<Row>, UsageError> {
        let mut all = Vec::new();
        while let Some(run) = self.next_run().await? {
            all.extend(run);
        }
        Ok(all)
    }
}
