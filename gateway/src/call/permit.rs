use std::cell::Cell;
use std::future::poll_fn;
use std::pin::Pin;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering::Acquire;
use std::task::Poll;
use std::time::{Duration, Instant};

use jiff::Timestamp;
use keygate_snapshot::{Context, Credential, Denial, Name};

use super::timer::Timer;
use crate::plans::ApiPlan;
use crate::refusal::Refusal;
use crate::worker::Worker;

/// An admitted call's right to go on. It holds no snapshot, so a long stream keeps none alive.
#[derive(Clone)]
pub(super) struct Permit {
    worker: Rc<Worker>,
    api: Arc<ApiPlan>,
    credential: Credential,
    /// The subscription named in the backend's headers. The call ends if the key stops belonging to it.
    subscription: Option<Name>,
    /// The decision stands until another snapshot is loaded, or until the subscription's expiry.
    good_for: Cell<(u64, Option<i64>)>,
}

impl Permit {
    /// How often a quiet stream is checked.
    pub(super) const RECHECK: Duration = Duration::from_secs(1);

    pub(super) fn new(
        worker: Rc<Worker>,
        api: Arc<ApiPlan>,
        credential: Credential,
        context: Context,
        loads: u64,
    ) -> Self {
        let subscription = holder(context).cloned();
        Self {
            worker,
            api,
            credential,
            subscription,
            good_for: Cell::new((loads, expiry(context))),
        }
    }

    /// Waits for `work`, unless the call loses its access first. If `work` had to wait at all, access
    /// is checked once more at its end.
    pub(super) async fn guard<F: Future>(
        &self,
        timer: &Timer,
        mut work: Pin<&mut F>,
    ) -> Result<F::Output, Refusal> {
        if let Poll::Ready(output) = poll_fn(|cx| Poll::Ready(work.as_mut().poll(cx))).await {
            return Ok(output);
        }
        loop {
            let output = timer.within(Instant::now() + Self::RECHECK, work.as_mut()).await;
            self.check()?;
            if let Some(output) = output {
                return Ok(output);
            }
        }
    }

    /// Whether the same call would be admitted now.
    pub(super) fn check(&self) -> Result<(), Refusal> {
        let current = &self.worker.shared.current;
        if current.is_too_stale() {
            return Err(Refusal::Stale);
        }
        let (now, loads) = (|| Timestamp::now().as_millisecond(), current.loads.load(Acquire));
        let (checked, expires_at) = self.good_for.get();
        if checked == loads && expires_at.is_none_or(|end| now() < end) {
            return Ok(());
        }
        let config = current.config.load();
        let snapshot = &config.as_ref().ok_or(Refusal::NotReady)?.snapshot;
        let api = snapshot.catalog().api(&self.api.entry.name).ok_or(Denial::NoApi)?;
        let context = snapshot.decide(api, self.credential, now()).outcome?;
        if holder(context) != self.subscription.as_ref() {
            return Err(Denial::UnknownKey.into());
        }
        self.good_for.set((loads, expiry(context)));
        Ok(())
    }
}

fn holder(context: Context<'_>) -> Option<&Name> {
    Some(&context.holder?.subscription.name)
}

fn expiry(context: Context) -> Option<i64> {
    context.holder?.subscription.expires_at
}
