//! The memory budget for traffic. Any code that buffers bytes for a peer reserves them here first.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

const KIB: usize = 1024;
pub(crate) const DEFAULT_BUDGET: usize = 256 * KIB * KIB;

/// A connection to a client or a backend, with its first read buffer.
pub(crate) const CONNECTION: usize = 10 * KIB;
/// What TLS adds to a connection.
pub(crate) const TLS: usize = 16 * KIB;
/// What HTTP/2 adds to a connection.
pub(crate) const HTTP2: usize = 48 * KIB;
/// A call in progress, apart from its head and its bodies.
pub(crate) const CALL: usize = 8 * KIB;

/// What memory is reserved for. The number is how many eighths of the budget that purpose may fill,
/// so that less important reservations are refused first.
#[derive(Clone, Copy)]
pub(crate) enum Priority {
    /// A larger buffer, or a copy of a body for a retry. Calls work without it.
    Optional = 3,
    /// A new connection, or a head that is still arriving.
    Connection = 7,
    Call = 8,
}

pub(crate) struct Budget {
    size: AtomicUsize,
    used: AtomicUsize,
    /// The part of `used` that clients' connections hold even when they are idle.
    baseline: AtomicUsize,
}

impl Budget {
    /// The budget is never freed, which saves each call from counting references.
    pub(crate) fn new(size: usize) -> &'static Self {
        Box::leak(Box::new(Self { size: size.into(), used: 0.into(), baseline: 0.into() }))
    }

    pub(crate) fn resize(&self, size: usize) {
        self.size.store(size, Relaxed);
    }

    pub(crate) fn size(&self) -> usize {
        self.size.load(Relaxed)
    }

    pub(crate) fn used(&self) -> usize {
        self.used.load(Relaxed)
    }

    /// What is left for reservations of this priority.
    pub(crate) fn free(&self, priority: Priority) -> usize {
        (self.size() / 8 * priority as usize).saturating_sub(self.used())
    }

    /// For an owner that keeps its own count, in place of a [`Reservation`].
    pub(crate) fn counter(&self) -> &AtomicUsize {
        &self.used
    }

    pub(crate) fn has_room(&self, bytes: usize, priority: Priority) -> bool {
        self.used() + bytes <= self.size() / 8 * priority as usize
    }

    /// Whether bodies that nobody reads should be dropped. False if idle connections hold nearly
    /// all of the memory, since dropping bodies would not help.
    pub(crate) fn is_short(&self) -> bool {
        let (used, size) = (self.used(), self.size());
        used > size / 8 * 6 && used.saturating_sub(self.baseline.load(Relaxed)) > size / 16
    }

    pub(crate) fn reserve(&'static self, bytes: usize, priority: Priority) -> Option<Reservation> {
        self.has_room(bytes, priority).then(|| self.count(bytes))
    }

    /// Reserves memory that an admitted call cannot do without, even if that exceeds the budget.
    pub(crate) fn count(&'static self, bytes: usize) -> Reservation {
        let mut reservation = Reservation { budget: self, bytes: 0, baseline: 0 };
        reservation.set(bytes);
        reservation
    }
}

/// Reserved bytes, which go back to the budget when the reservation is dropped.
pub(crate) struct Reservation {
    budget: &'static Budget,
    bytes: usize,
    baseline: usize,
}

impl Reservation {
    pub(crate) fn budget(&self) -> &'static Budget {
        self.budget
    }

    pub(crate) fn bytes(&self) -> usize {
        self.bytes
    }

    /// Marks all bytes reserved so far as a connection's baseline, which it holds until it closes.
    pub(crate) fn mark_baseline(&mut self) {
        let before = std::mem::replace(&mut self.baseline, self.bytes);
        self.budget.baseline.fetch_add(self.bytes - before, Relaxed);
    }

    /// Grows the reservation if the budget allows. Returns whether it now has at least `bytes`.
    pub(crate) fn grow_to(&mut self, bytes: usize, priority: Priority) -> bool {
        if bytes > self.bytes && self.budget.has_room(bytes - self.bytes, priority) {
            self.set(bytes);
        }
        bytes <= self.bytes
    }

    pub(crate) fn set(&mut self, bytes: usize) {
        let before = std::mem::replace(&mut self.bytes, bytes);
        if bytes != before {
            self.budget.used.fetch_add(bytes.wrapping_sub(before), Relaxed);
        }
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        self.set(0);
        if self.baseline > 0 {
            self.budget.baseline.fetch_sub(self.baseline, Relaxed);
        }
    }
}

/// A copy of a body so far, which is reserved in the budget and has a limit.
pub(crate) struct KeptBytes {
    bytes: Vec<u8>,
    limit: usize,
    memory: Reservation,
}

impl KeptBytes {
    pub(crate) fn new(limit: usize, budget: &'static Budget) -> Self {
        Self { bytes: Vec::new(), limit, memory: budget.count(0) }
    }

    pub(crate) fn as_slice(&self) -> &[u8] {
        &self.bytes
    }

    pub(crate) fn exceeds_limit_with(&self, data: &[u8]) -> bool {
        self.bytes.len() + data.len() > self.limit
    }

    /// Adds `data`, unless the limit or the budget has no room for it.
    #[must_use]
    pub(crate) fn push(&mut self, data: &[u8], priority: Priority) -> bool {
        let length = self.bytes.len() + data.len();
        if length > self.bytes.capacity() {
            let capacity = length.max(2 * self.bytes.capacity()).min(self.limit);
            if length > capacity || !self.memory.grow_to(capacity, priority) {
                return false;
            }
            self.bytes.reserve_exact(capacity - self.bytes.len());
        }
        self.bytes.extend_from_slice(data);
        true
    }

    /// Frees the memory.
    pub(crate) fn clear(&mut self) {
        self.bytes = Vec::new();
        self.memory.set(0);
    }
}

impl AsRef<[u8]> for KeptBytes {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_lower_priority_is_refused_first_and_a_drop_frees_all_bytes() {
        let budget = Budget::new(80);
        let mut held = budget.count(0);
        for (priority, limit) in
            [(Priority::Optional, 30), (Priority::Connection, 70), (Priority::Call, 80)]
        {
            assert_eq!(
                [limit, limit + 1].map(|bytes| held.grow_to(bytes, priority)),
                [true, false]
            );
        }
        assert!(budget.reserve(1, Priority::Call).is_none());
        drop(held);
        assert_eq!(budget.used(), 0);
    }

    #[test]
    fn idle_connections_alone_do_not_make_memory_short() {
        let budget = Budget::new(80);
        let (mut idle, mut bodies) = (budget.count(70), budget.count(5));
        idle.mark_baseline();
        assert!(!budget.is_short());
        bodies.set(6);
        assert!(budget.is_short());
        drop(idle);
        assert_eq!([60, 61].map(|bytes| (bodies.set(bytes), budget.is_short()).1), [false, true]);
    }
}
