//! What one pod knows of one backend of one Api: whether it keeps failing, and its breaker.

use std::collections::{HashMap, VecDeque};
use std::sync::atomic::{AtomicU8, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use keygate_snapshot::Name;
use keygate_snapshot::current::CircuitBreaker;
use keygate_snapshot::request::Destination;

use crate::telemetry::BackendMetrics;

const MAX_OPEN: Duration = Duration::from_secs(24 * 3600);
/// A backend counts as failing after this many failures in a row, for this long after the last. A
/// standby gets no calls that could clear an old failure.
const FAILING_AFTER: u8 = 3;
const FAILING_FOR: Duration = Duration::from_secs(5);

/// The Api, and the backend's name, URL and breaker. An edit of one of these starts afresh.
type Identity = (Name, String, String, Option<CircuitBreaker>);

/// Returns the same [`Health`] from one snapshot to the next.
#[derive(Default)]
pub(crate) struct HealthByBackend(HashMap<Identity, Arc<Health>>);

impl HealthByBackend {
    pub(crate) fn get(&mut self, api: &Name, name: &str, to: &Destination) -> Arc<Health> {
        let rule = &to.backend.circuit_breaker;
        let identity = (api.clone(), name.into(), to.service_url.into(), rule.clone());
        self.0.entry(identity).or_insert_with(|| Arc::new(Health::new(rule.clone()))).clone()
    }

    pub(crate) fn forget_unused(&mut self) {
        self.0.retain(|_, health| Arc::strong_count(health) > 1);
    }
}

pub(crate) struct Health {
    pub(super) rule: Option<CircuitBreaker>,
    /// Its `is_open` is false exactly while `state` is closed, so a healthy backend needs no lock.
    pub metrics: Arc<BackendMetrics>,
    failures_in_a_row: AtomicU8,
    last_failure: Mutex<Instant>,
    state: Mutex<State>,
}

enum State {
    /// With the times of the failures that still count.
    Closed(VecDeque<Instant>),
    Open {
        until: Instant,
    },
    /// One call is finding out whether the backend has recovered.
    Trying,
}

/// The right to make one attempt.
pub(super) struct Pass<'a> {
    health: &'a Health,
    is_trial: bool,
}

/// What an attempt means for the breaker.
#[derive(Clone, Copy)]
pub(super) enum Verdict {
    Good,
    Bad { retry_after: Option<Duration> },
}

impl Health {
    fn new(rule: Option<CircuitBreaker>) -> Self {
        let metrics = Arc::new(BackendMetrics::new(rule.is_some()));
        let (last_failure, state) = (Instant::now().into(), State::Closed([].into()).into());
        Self { rule, metrics, failures_in_a_row: 0.into(), last_failure, state }
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn last_failure(&self) -> MutexGuard<'_, Instant> {
        self.last_failure.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(super) fn is_failing(&self, now: Instant) -> bool {
        self.failures_in_a_row.load(Relaxed) >= FAILING_AFTER
            && now.saturating_duration_since(*self.last_failure()) < FAILING_FOR
    }

    pub(super) fn note_attempt(&self, has_failed: bool, now: impl Fn() -> Instant) {
        let earlier = self.failures_in_a_row.load(Relaxed);
        if has_failed {
            *self.last_failure() = now();
            self.failures_in_a_row.store(earlier.saturating_add(1), Relaxed);
        } else if earlier > 0 {
            self.failures_in_a_row.store(0, Relaxed);
        }
    }

    /// How long until the breaker may let a call through. `None` if it does now.
    pub(super) fn blocked_for(&self, now: impl Fn() -> Instant) -> Option<Duration> {
        if !self.metrics.is_open.load(Relaxed) {
            return None;
        }
        match *self.state() {
            State::Closed(_) => None,
            State::Open { until } => Some(until - now().min(until)).filter(|left| !left.is_zero()),
            State::Trying => Some(Duration::from_secs(1)),
        }
    }

    pub(super) fn admit(&self, now: impl Fn() -> Instant) -> Option<Pass<'_>> {
        if !self.metrics.is_open.load(Relaxed) {
            return Some(Pass { health: self, is_trial: false });
        }
        let state = &mut *self.state();
        let is_trial = match state {
            State::Closed(_) => false,
            State::Open { until } if *until <= now() => true,
            State::Open { .. } | State::Trying => return None,
        };
        if is_trial {
            *state = State::Trying;
        }
        Some(Pass { health: self, is_trial })
    }
}

impl Pass<'_> {
    /// Returns whether the breaker is open from now on, if that has changed.
    pub(super) fn finish(mut self, verdict: Verdict, now: impl Fn() -> Instant) -> Option<bool> {
        let (health, is_trial) = (self.health, std::mem::take(&mut self.is_trial));
        let rule = health.rule.as_ref()?;
        let Verdict::Bad { retry_after } = verdict else {
            return is_trial.then(|| {
                let state = &mut *health.state();
                *state = State::Closed(VecDeque::new());
                health.metrics.is_open.store(false, Relaxed);
                false
            });
        };
        let (state, now) = (&mut *health.state(), now());
        match state {
            State::Closed(failures) => {
                failures.retain(|time| now - *time < rule.within().duration());
                failures.push_back(now);
                (failures.len() >= rule.failures()).then_some(())?;
            }
            // An attempt from before the breaker opened says nothing new.
            _ => is_trial.then_some(())?,
        }
        let asked = retry_after.filter(|_| rule.accept_retry_after);
        *state =
            State::Open { until: now + asked.unwrap_or(rule.open_for().duration()).min(MAX_OPEN) };
        health.metrics.is_open.store(true, Relaxed);
        health.metrics.trips.fetch_add(1, Relaxed);
        (!is_trial).then_some(true)
    }
}

/// If a trial ends with no verdict, as when its caller leaves, the next call tries.
impl Drop for Pass<'_> {
    fn drop(&mut self) {
        if self.is_trial {
            *self.health.state() = State::Open { until: Instant::now() };
        }
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    const BAD: Verdict = Verdict::Bad { retry_after: None };

    fn health(rule: serde_json::Value) -> (Health, impl Fn(u64) -> Box<dyn Fn() -> Instant>) {
        let start = Instant::now();
        let at = move |second| Box::new(move || start + Duration::from_secs(second)) as _;
        (Health::new(serde_json::from_value(rule).unwrap()), at)
    }

    #[test]
    fn it_opens_on_failures_within_the_window_and_then_lets_one_call_try() {
        let (health, at) = health(json!({"failures": 3, "within": "10s", "openFor": "30s"}));
        let call = |second, verdict| health.admit(at(second)).unwrap().finish(verdict, at(second));
        let straggler = health.admit(at(0)).unwrap();
        let calls = [(0, BAD), (5, BAD), (10, BAD), (11, Verdict::Good), (14, BAD)];
        assert_eq!(
            calls.map(|(s, verdict)| call(s, verdict)),
            [None, None, None, None, Some(true)]
        );
        straggler.finish(BAD, at(20));
        assert_eq!(health.blocked_for(at(20)), Some(Duration::from_secs(24)));
        assert!(health.admit(at(43)).is_none());

        let abandoned = health.admit(at(44)).unwrap();
        assert!(health.admit(at(44)).is_none());
        drop(abandoned);
        call(45, BAD);
        assert!(health.admit(at(74)).is_none());
        assert_eq!([call(75, Verdict::Good), call(75, BAD)], [Some(false), None]);
    }

    #[test]
    fn only_recent_failures_in_a_row_make_a_backend_count_as_failing() {
        let (health, at) = health(json!({}));
        let after =
            |has_failed| (health.note_attempt(has_failed, at(0)), health.is_failing(at(4)())).1;
        let outcomes = [true, true, false, true, true, true];
        assert_eq!(outcomes.map(after), [false, false, false, false, false, true]);
        assert!(!health.is_failing(at(5)()));
    }

    #[test]
    fn retry_after_counts_only_if_it_is_accepted_and_for_up_to_a_day() {
        for (accepts, asked, open) in [(false, 5, 30), (true, 5, 5), (true, u64::MAX, 86_400)] {
            let (health, at) = health(json!({"failures": 1, "acceptRetryAfter": accepts}));
            let retry_after = Some(Duration::from_secs(asked));
            health.admit(at(0)).unwrap().finish(Verdict::Bad { retry_after }, at(0));
            assert_eq!(health.blocked_for(at(0)), Some(Duration::from_secs(open)));
        }
    }
}
