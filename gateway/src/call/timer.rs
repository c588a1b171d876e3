use std::cell::RefCell;
use std::pin::Pin;
use std::time::Instant;

use futures::future::{Either, select};
use tokio::task::unconstrained;
use tokio::time::{Sleep, sleep_until};

const MOST_KEPT: usize = 32;

/// Timers that a connection's calls reuse. Resetting a timer costs less than setting and clearing
/// one for each call.
#[derive(Default)]
pub(super) struct Timer(RefCell<Vec<Pin<Box<Sleep>>>>);

impl Timer {
    /// `None` if `deadline` comes before `work` is done.
    pub(super) async fn within<F>(&self, deadline: Instant, work: Pin<&mut F>) -> Option<F::Output>
    where
        F: Future,
    {
        let kept = self.0.borrow_mut().pop();
        let mut sleep = kept.unwrap_or_else(|| Box::pin(sleep_until(deadline.into())));
        sleep.as_mut().reset(deadline.into());
        // Busy work may use up the task's budget, and the deadline has to be seen even then.
        let done = match select(work, unconstrained(&mut sleep)).await {
            Either::Left((output, _)) => Some(output),
            Either::Right(_) => None,
        };
        let mut kept = self.0.borrow_mut();
        if kept.len() < MOST_KEPT {
            kept.push(sleep);
        }
        done
    }
}
