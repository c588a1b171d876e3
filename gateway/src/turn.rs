//! A busy worker takes all the calls that are ready through one step before any goes on to the
//! next: reading, deciding, writing. Each step's code then stays in the processor's cache, and a
//! peer is woken once for several writes. An idle worker has nobody to wait for.

use std::future::poll_fn;
use std::task::Poll;

/// How many tasks run between two looks at the sockets and timers. It has to cover those steps.
pub(crate) const TASKS: u32 = 512;

/// Goes behind the tasks that are ready. tokio's `yield_now` would look at the sockets as well.
pub(crate) fn give_way() -> impl Future<Output = ()> {
    let mut has_waited = false;
    poll_fn(move |cx| {
        if std::mem::replace(&mut has_waited, true) {
            return Poll::Ready(());
        }
        cx.waker().wake_by_ref();
        Poll::Pending
    })
}
