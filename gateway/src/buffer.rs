//! Bytes that one call needs for a moment. A thread uses first the buffer that it let go last,
//! which saves allocating, and is still in the processor's cache.

use std::cell::RefCell;
use std::ops::{Deref, DerefMut};

/// Room for a usual head, or a line of the log.
const USUAL: usize = 512;
const LARGEST_KEPT: usize = 2048;
const MOST_KEPT: usize = 256;

thread_local! {
    static SPARE: RefCell<Vec<Vec<u8>>> = const { RefCell::new(Vec::new()) };
}

/// The default one has no room yet.
#[derive(Default)]
pub(crate) struct Buffer(Vec<u8>);

impl Buffer {
    pub(crate) fn take() -> Self {
        Self(SPARE.with_borrow_mut(Vec::pop).unwrap_or_else(|| Vec::with_capacity(USUAL)))
    }
}

impl Drop for Buffer {
    fn drop(&mut self) {
        if (USUAL..=LARGEST_KEPT).contains(&self.0.capacity()) {
            self.0.clear();
            // A thread that is ending keeps none.
            _ = SPARE.try_with(|spare| {
                let spare = &mut *spare.borrow_mut();
                if spare.len() < MOST_KEPT {
                    spare.push(std::mem::take(&mut self.0));
                }
            });
        }
    }
}

impl Deref for Buffer {
    type Target = Vec<u8>;

    fn deref(&self) -> &Vec<u8> {
        &self.0
    }
}

impl DerefMut for Buffer {
    fn deref_mut(&mut self) -> &mut Vec<u8> {
        &mut self.0
    }
}
