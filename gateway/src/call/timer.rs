use std::cell::Cell;
use std::pin::Pin;
use std::time::Instant;

use futures::future::{Either, select};
use tokio::task::unconstrained;
use tokio::time::{Sleep, sleep_until};

/// A timer that a connection's calls reuse. Resetting a timer costs less than setting and clearing
/// one for each call.
#[derive(Default)]
pub(super) struct Timer(Cell<Option<Pin<Box<Sleep>>>>);

impl Timer {
    /// `None` if `deadline` comes before `work` is done.
    pub(super) async fn within<F>(&self, deadline: Instant, work: Pin<&mut F>) -> Option<F::Output>
    where
        F: Future,
    {
        let mut sleep = self.0.take().unwrap_or_else(|| Box::pin(sleep_until(deadline.into())));
        sleep.as_mut().reset(deadline.into());
        // Busy work may use up the task's budget, and the deadline has to be seen even then.
        let done = match select(work, unconstrained(&mut sleep)).await {
            Either::Left((output, _)) => Some(output),
            Either::Right(_) => None,
        };
        self.0.set(Some(sleep));
        done
    }
}
