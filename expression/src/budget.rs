use std::cell::Cell;

use crate::EvaluationError;

/// A step is at most about 20 ns of work, so a whole budget lasts half a millisecond.
const STEPS: usize = 25_000;
/// The most bytes in one string.
const MAX_TEXT_BYTES: usize = 64 * 1024;

/// The work that all of one call's expressions may still do. Once the budget is spent, every
/// expression fails.
pub struct Budget(Cell<usize>);

impl Default for Budget {
    fn default() -> Self {
        Self(Cell::new(STEPS))
    }
}

impl Budget {
    #[inline]
    pub fn spend(&self, steps: usize) -> Result<(), EvaluationError> {
        let left = self.0.get().checked_sub(steps);
        self.0.set(left.unwrap_or(0));
        left.map(drop).ok_or(EvaluationError::new("the call's expressions need too much work"))
    }

    /// Charges for reading this many bytes.
    pub fn scan(&self, bytes: usize) -> Result<(), EvaluationError> {
        self.spend(bytes / 6)
    }

    /// Charges for a new string of this length. Call it before allocating the string.
    pub fn copy(&self, bytes: usize) -> Result<(), EvaluationError> {
        if bytes > MAX_TEXT_BYTES {
            return Err(EvaluationError::new("a text is longer than 64 KiB"));
        }
        self.spend(2 + bytes / 64)
    }
}
