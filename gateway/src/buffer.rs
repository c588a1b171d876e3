//! A pool of short-lived byte buffers. Each thread first reuses the buffer that it released last,
//! which saves an allocation and is still in the processor's cache.

use std::cell::RefCell;
use std::ops::{Deref, DerefMut};

/// Enough for a typical head, or a line of the log.
const INITIAL_CAPACITY: usize = 512;
const MAX_POOLED_CAPACITY: usize = 2048;
const MAX_POOLED: usize = 256;

thread_local! {
    static POOL: RefCell<Vec<Vec<u8>>> = const { RefCell::new(Vec::new()) };
}

/// A default buffer has no capacity yet.
#[derive(Default)]
pub(crate) struct Buffer(Vec<u8>);

impl Buffer {
    pub(crate) fn take() -> Self {
        Self(POOL.with_borrow_mut(Vec::pop).unwrap_or_else(|| Vec::with_capacity(INITIAL_CAPACITY)))
    }
}

impl Drop for Buffer {
    fn drop(&mut self) {
        if (INITIAL_CAPACITY..=MAX_POOLED_CAPACITY).contains(&self.0.capacity()) {
            self.0.clear();
            // A thread that is exiting has no pool any more.
            _ = POOL.try_with(|pool| {
                let pool = &mut *pool.borrow_mut();
                if pool.len() < MAX_POOLED {
                    pool.push(std::mem::take(&mut self.0));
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
