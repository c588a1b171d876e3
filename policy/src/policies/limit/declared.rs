//! A rate limit or a quota, in one form.

use std::num::NonZeroU64;
use std::sync::Arc;

use keygate_core::{FieldError, Period};

use super::spec::{CountBy, LimitHeaders, MeteredQuota, MeteredRateLimit, ONE_UNIT, Window};
use crate::calendar::Calendar;
use crate::charge::{Counter, Subject, Unit};
use crate::context::PolicyScope;

#[non_exhaustive]
pub struct Limit {
    pub is_quota: bool,
    pub name: Option<String>,
    pub unit: Unit,
    pub allowance: u64,
    pub renewal: Renewal,
    pub by: CountBy,
    pub key: Option<String>,
    pub cost: Option<String>,
    pub(super) reserve: Option<String>,
    pub counter: Option<String>,
    /// In Unix milliseconds.
    pub(super) period_start: Option<i64>,
    pub(super) headers: LimitHeaders,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Renewal {
    Never,
    Every(Period),
    Sliding(Period),
    Calendar(Calendar),
}

/// `amounts` are in the order of [`Unit::ALL`].
fn allowance(amounts: [Option<NonZeroU64>; 3]) -> Result<(Unit, u64), FieldError> {
    let mut given =
        Unit::ALL.into_iter().zip(amounts).filter_map(|(unit, amount)| Some((unit, amount?.get())));
    given
        .next()
        .filter(|_| given.next().is_none())
        .ok_or_else(|| FieldError::new("calls", ONE_UNIT))
}

impl MeteredRateLimit {
    pub(crate) fn limit(&self) -> Result<Limit, FieldError> {
        let Self {
            name,
            calls,
            bytes,
            tokens,
            renewal_period,
            by,
            key,
            window,
            cost,
            reserve,
            counter,
            headers,
        } = self.clone();
        let (unit, allowance) = allowance([calls, bytes, tokens])?;
        let renewal = if window == Window::Sliding { Renewal::Sliding } else { Renewal::Every }(
            renewal_period,
        );
        Ok(Limit {
            is_quota: false,
            name,
            unit,
            allowance,
            renewal,
            by,
            key,
            cost,
            reserve,
            counter,
            period_start: None,
            headers,
        })
    }
}

impl MeteredQuota {
    fn period_start(&self) -> Result<Option<i64>, FieldError> {
        let Some(text) = &self.period_start else { return Ok(None) };
        FieldError::unless(
            self.renewal_period.is_some(),
            "periodStart",
            "give a renewalPeriod with it",
        )?;
        let start = text.parse::<jiff::Timestamp>().map(|own| Some(own.as_millisecond()));
        start.map_err(|_| FieldError::new("periodStart", "write a time like 2026-01-01T00:00:00Z"))
    }

    pub(crate) fn limit(&self) -> Result<Limit, FieldError> {
        let Self {
            name,
            calls,
            bytes,
            tokens,
            renewal_period,
            calendar,
            by,
            key,
            cost,
            reserve,
            counter,
            headers,
            ..
        } = self.clone();
        let (unit, allowance) = allowance([calls, bytes, tokens])?;
        let renewal = match (renewal_period, calendar) {
            (Some(_), Some(_)) => {
                return Err(FieldError::new(
                    "calendar",
                    "give calendar or renewalPeriod, and not both",
                ));
            }
            (Some(period), _) => Renewal::Every(period),
            (_, calendar) => calendar.map_or(Renewal::Never, Renewal::Calendar),
        };
        Ok(Limit {
            is_quota: true,
            name,
            unit,
            allowance,
            renewal,
            by,
            key,
            cost,
            reserve,
            counter,
            period_start: self.period_start()?,
            headers,
        })
    }
}

impl Limit {
    /// It is made of names alone, so that it outlives edits and restores.
    pub fn id(&self, scope: PolicyScope) -> Arc<str> {
        let kind = match self.renewal {
            _ if self.is_quota => "quota",
            Renewal::Sliding(_) => "sliding",
            _ => "rate",
        };
        let unit = ["", "-bytes", "-tokens"][self.unit as usize];
        let Some(counter) = &self.counter else {
            return format!("{kind}{unit}:{scope}:{}", self.name.as_deref().unwrap_or_default())
                .into();
        };
        let period = match self.renewal {
            Renewal::Never => "life".into(),
            Renewal::Every(period) | Renewal::Sliding(period) => {
                period.duration().as_millis().to_string()
            }
            Renewal::Calendar(calendar) => format!("{calendar:?}"),
        };
        let start = self.period_start.map(|start| format!("@{start}")).unwrap_or_default();
        format!("{kind}{unit}:counter:{}/{counter}:{period}{start}", scope.namespace()).into()
    }

    pub fn counter(&self, scope: PolicyScope, subject: Subject) -> Counter {
        Counter { limit: self.id(scope), subject }
    }
}
