use std::cell::Cell;

use crate::EvaluationError;

/// A step is at most about 20 ns of work, so a whole budget lasts half a millisecond.
const STEPS: usize = 25_000;
/// The most bytes in one string.
const MAX_TEXT_BYTES: usize = 64 * 1024;
/// Past a body of this size, the budget would let copies fill too much memory at the usual price.
const LARGE_BODY: usize = 64 * 1024;

/// The work that all of one call's expressions may still do. Once the budget is spent, every
/// expression fails.
pub struct Budget {
    steps: Cell<usize>,
    /// The bytes in the largest body that the call has read.
    body: Cell<usize>,
}

impl Default for Budget {
    fn default() -> Self {
        Self { steps: Cell::new(STEPS), body: Cell::new(0) }
    }
}

impl Budget {
    #[inline]
    pub fn spend(&self, steps: usize) -> Result<(), EvaluationError> {
        let left = self.steps.get().checked_sub(steps);
        self.steps.set(left.unwrap_or(0));
        left.map(drop).ok_or(EvaluationError::new("the call's expressions need too much work"))
    }

    /// The call gets one more step for each byte of its largest body, and may make longer strings.
    pub fn allow_for_body(&self, bytes: usize) {
        let more = bytes.saturating_sub(self.body.get());
        self.body.update(|body| body + more);
        self.steps.update(|steps| steps + more);
    }

    /// Charges for reading this many bytes.
    pub fn scan(&self, bytes: usize) -> Result<(), EvaluationError> {
        self.spend(bytes / 6)
    }

    /// Charges for a new string of this length. Call it before allocating the string.
    pub fn copy(&self, bytes: usize) -> Result<(), EvaluationError> {
        match self.body.get() {
            body if bytes <= MAX_TEXT_BYTES + 2 * body => self.allocate(bytes),
            0 => Err(EvaluationError::new("a text is longer than 64 KiB")),
            _ => Err(EvaluationError::new("a text is over 64 KiB longer than twice the body")),
        }
    }

    pub(crate) fn allocate(&self, bytes: usize) -> Result<(), EvaluationError> {
        self.spend(2 + bytes / if self.body.get() > LARGE_BODY { 8 } else { 64 })
    }
}
