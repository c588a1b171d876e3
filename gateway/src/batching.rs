//! A busy worker takes all ready calls through one step before any call goes on to the next step:
//! reading, deciding, writing. Each step's code then stays in the processor's cache, and a peer is
//! woken once for several writes. An idle worker has no other ready call, so it adds no delay.

/// How many tasks run between two polls of the sockets and timers. It has to be enough for a batch
/// to pass all of those steps.
pub(crate) const TASKS_PER_POLL: u32 = 512;

/// Lets the other ready tasks run first. tokio's `yield_now` would poll the sockets as well.
pub(crate) use futures_lite::future::yield_now as yield_to_ready_tasks;
