//! The process's exit codes.

use crate::output;

/// How a command ended, if not with an error.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Exit {
    Done = 0,
    Failed = 1,
    Usage = 2,
    TimedOut = 3,
    /// The change is written, and waits for an approval or for another object.
    Waiting = 4,
}

impl Exit {
    /// Prints a usage error.
    pub(crate) fn usage(message: &str) -> Self {
        output::note(format!("error: {message}"));
        Self::Usage
    }
}
