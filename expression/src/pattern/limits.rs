//! The memory and compile time that the patterns of one Api or Product may use.

/// The most memory for one pattern.
pub(super) const MAX_PATTERN_BYTES: usize = 256 * 1024;
/// The most memory for all of an object's patterns.
const MAX_OBJECT_BYTES: usize = 1024 * 1024;
/// The most work for all of an object's patterns. A unit is about 10 ns.
const MAX_WORK: usize = 8_000_000;

pub(super) const TOO_COMPLEX: &str =
    "simplify the pattern, or the object's others; size() can stand for a long {n,m}";

/// What an object's patterns have used so far.
#[derive(Default)]
pub(super) struct Usage {
    bytes: usize,
    work: usize,
}

impl Usage {
    pub(super) fn add_bytes(&mut self, bytes: usize) -> Result<(), String> {
        self.bytes += bytes;
        let message = || "this object's patterns are too many or too large; remove some".into();
        if self.bytes <= MAX_OBJECT_BYTES { Ok(()) } else { Err(message()) }
    }

    pub(super) fn add_work(&mut self, work: usize) -> Result<(), String> {
        self.work += work;
        if self.work <= MAX_WORK { Ok(()) } else { Err(TOO_COMPLEX.into()) }
    }

    pub(super) fn work_left(&self) -> usize {
        MAX_WORK.saturating_sub(self.work)
    }
}

/// The message for a pattern that is not valid.
pub(super) fn invalid(reason: &str) -> String {
    format!("correct the pattern: {reason}")
}
