//! One request's way through a pool.

use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant, SystemTime};

use http::header::RETRY_AFTER;
use http::{HeaderMap, Method, Response};
use keygate_snapshot::Name;
use keygate_snapshot::current::{ApiEntry, Retry};

use super::failure::{Failure, Fault};
use super::health::{Pass, Verdict};
use super::pool::{Pool, Target};
use crate::body::{BodyKind, RequestBody};
use crate::memory::Budget;
use crate::refusal::Refusal;
use crate::replay::Replay;
use crate::telemetry::{ApiMetrics, RetryOutcome};

pub(crate) type AttemptResult<B> = Result<Response<B>, Failure>;

/// Call [`begin`](Self::begin) and [`end`](Self::end) around each attempt.
pub(crate) struct Attempts<'a> {
    pool: &'a Pool,
    api: (&'a Name, &'a ApiMetrics),
    turn: u32,
    /// Whether a request that a backend may have acted on can be sent again.
    may_resend: bool,
    body: Option<(Replay, BodyKind)>,
    /// The member for the attempt that is under way, or that comes next with no pause.
    current: Option<(usize, Pass<'a>)>,
    /// A bit for each member that has been tried since the last pause.
    tried: u32,
    made: u8,
    pauses: u32,
    /// Whether the budget has paid for the current attempt.
    is_on_budget: bool,
    /// What has prevented a retry, for the log.
    pub obstacle: Option<&'static str>,
}

impl<'a> Attempts<'a> {
    pub(crate) fn new(
        pool: &'a Pool,
        (api, metrics): (&'a ApiEntry, &'a ApiMetrics),
        method: &Method,
        body: RequestBody,
        memory: &'static Budget,
    ) -> Self {
        let resends = |retry: &Retry| retry.any_method || method.is_idempotent();
        let may_resend = pool.retry.as_ref().is_some_and(resends);
        let limit = if may_resend { api.body_limit() } else { 0 };
        pool.budget.count_call();
        Self {
            pool,
            api: (&api.name, metrics),
            turn: pool.next_turn(),
            may_resend,
            body: body.into_parts().map(|(body, kind)| (Replay::new(body, limit, memory), kind)),
            current: None,
            tried: 0,
            made: 0,
            pauses: 0,
            is_on_budget: false,
            obstacle: None,
        }
    }

    pub(crate) fn made(&self) -> u8 {
        self.made
    }

    /// The next attempt's backend and body. It fails if every member's breaker is open.
    pub(crate) fn begin(&mut self) -> Result<(&'a Target, RequestBody), Refusal> {
        let chosen = self.current.take().or_else(|| self.pool.choose(self.turn, |_| true));
        let Some((at, pass)) = chosen else {
            let seconds = self.pool.blocked_for().as_millis().div_ceil(1000).max(1) as u64;
            return Err(Refusal::BackendOpen { seconds });
        };
        (self.current, self.made) = (Some((at, pass)), self.made + 1);
        self.tried |= 1 << at;
        let body = self.body.as_ref().map(|(replay, kind)| kind(Box::pin(replay.reader())));
        Ok((&self.pool.members[at].target, body.unwrap_or(RequestBody::Empty)))
    }

    /// Returns the pause before the next attempt, or `None` if `result` is to be passed on.
    pub(crate) fn end<B>(&mut self, result: &AttemptResult<B>) -> Option<Duration> {
        let (at, pass) = self.current.take()?;
        let (target, retry) = (&self.pool.members[at].target, self.pool.retry.as_ref());
        let health = &target.health;
        let (fault, verdict) = match result {
            Err(Failure { fault: Fault::Call, .. }) => return None,
            Err(failure) => (Some(failure.fault), Verdict::Bad { retry_after: None }),
            Ok(response) => {
                let status = response.status().as_u16();
                let is_retried = retry.is_some_and(|retry| retry.on_status.contains(&status));
                let verdict =
                    match health.rule.as_ref().is_some_and(|r| r.on_status.contains(&status)) {
                        true => Verdict::Bad { retry_after: retry_after(response.headers()) },
                        false => Verdict::Good,
                    };
                (is_retried.then_some(Fault::Backend), verdict)
            }
        };
        let has_failed = fault.is_some() || !matches!(verdict, Verdict::Good);
        health.metrics.attempts[usize::from(has_failed)].fetch_add(1, Relaxed);
        if !result.as_ref().is_err_and(|failure| failure.is_unfair) {
            health.note_attempt(has_failed, Instant::now);
            let api = self.api.0.as_str();
            let backend = Some(&*target.name).filter(|name| !name.is_empty());
            match pass.finish(verdict, Instant::now) {
                Some(true) => tracing::warn!(api, backend, "a circuit breaker has opened"),
                Some(false) => tracing::info!(api, backend, "a circuit breaker has closed"),
                None => {}
            }
        }
        if std::mem::take(&mut self.is_on_budget) && !has_failed {
            self.pool.budget.give_back();
        }
        // A pool with no `retry` still moves a request that was never sent to its other members.
        let most = retry.map_or(self.pool.members.len() as u8, Retry::attempts);
        let was_sent = fault? != Fault::NotSent;
        ((!was_sent || self.may_resend) && self.made < most).then(|| self.plan_retry(was_sent))?
    }

    fn plan_retry(&mut self, was_sent: bool) -> Option<Duration> {
        let (pool, tried, metrics) = (self.pool, self.tried, self.api.1);
        let is_untried = |at: usize| tried >> at & 1 == 0;
        let mut next = pool.choose(self.turn, is_untried);
        if next.is_none() && (pool.retry.is_none() || !pool.blocked_for().is_zero()) {
            return None;
        }
        if self.body.as_ref().is_some_and(|(replay, _)| !replay.can_rewind()) {
            metrics.count_retry(RetryOutcome::BodyNotKept);
            self.obstacle = Some("not retried, since its body was not kept");
            return None;
        }
        // A move multiplies no outage if the member is doing well, or is the first to get the request.
        let now = Instant::now();
        let adds_load = |at: usize| was_sent && pool.members[at].target.health.is_failing(now);
        if next.as_ref().is_none_or(|(at, _)| adds_load(*at)) {
            self.is_on_budget = pool.budget.withdraw(now);
            if !self.is_on_budget {
                next = pool.choose(self.turn, |at| is_untried(at) && !adds_load(at));
                if next.is_none() {
                    metrics.count_retry(RetryOutcome::NoBudget);
                    self.obstacle = Some("not retried, since the retry budget is spent");
                    return None;
                }
            }
        }
        metrics.count_retry(RetryOutcome::Sent);
        self.body.iter().for_each(|(replay, _)| _ = replay.rewind());
        self.current = next;
        Some(if self.current.is_some() { Duration::ZERO } else { self.start_round() })
    }

    /// Every member may be tried again after the pause that this returns.
    fn start_round(&mut self) -> Duration {
        let backoff = self.pool.retry.as_ref().map(Retry::backoff).unwrap_or_default();
        let pause = backoff.saturating_mul(2_u32.saturating_pow(self.pauses)).min(Retry::MAX_PAUSE);
        (self.tried, self.pauses) = (0, self.pauses + 1);
        pause.mul_f64(rand::random_range(0.8..1.2))
    }
}

/// In seconds, or as a date.
fn retry_after(headers: &HeaderMap) -> Option<Duration> {
    let text = headers.get(RETRY_AFTER)?.to_str().ok()?.trim();
    match text.parse::<f64>() {
        Ok(seconds) => Duration::try_from_secs_f64(seconds).ok(),
        Err(_) => httpdate::parse_http_date(text).ok()?.duration_since(SystemTime::now()).ok(),
    }
}
