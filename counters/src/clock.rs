use std::sync::atomic::AtomicI64;
use std::sync::atomic::Ordering::Relaxed;

/// In Unix milliseconds, as are all times in this crate but stamps.
pub(crate) fn now() -> i64 {
    jiff::Timestamp::now().as_millisecond()
}

/// The system's clock, which a test may shift.
#[derive(Default)]
pub(crate) struct Clock {
    shift: AtomicI64,
}

impl Clock {
    pub(crate) fn now(&self) -> i64 {
        now() + self.shift.load(Relaxed)
    }

    pub(crate) fn shift(&self, milliseconds: i64) {
        self.shift.fetch_add(milliseconds, Relaxed);
    }
}
