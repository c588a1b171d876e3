//! A busy worker takes all the calls that are ready through one step before any goes on to the
//! next: reading, deciding, writing. Each step's code then stays in the processor's cache, and a
//! peer is woken once for several writes. An idle worker has nobody to wait for.

/// How many tasks run between two looks at the sockets and timers. It has to cover those steps.
pub(crate) const TASKS: u32 = 512;

/// Lets the other ready tasks run first. tokio's `yield_now` would poll the sockets as well.
pub(crate) use futures_lite::future::yield_now as give_way;
