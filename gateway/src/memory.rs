//! The memory that traffic may take. Whatever holds bytes for a peer reserves them here first.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

const KIB: usize = 1024;
pub(crate) const DEFAULT_BUDGET: usize = 256 * KIB * KIB;

/// A connection on either side, with its first read buffer.
pub(crate) const CONNECTION: usize = 10 * KIB;
/// What TLS adds to a connection.
pub(crate) const TLS: usize = 16 * KIB;
/// What HTTP/2 adds to a connection.
pub(crate) const HTTP2: usize = 48 * KIB;
/// A call in progress, apart from its head and its bodies.
pub(crate) const CALL: usize = 8 * KIB;

/// What memory is wanted for. Each may fill the budget up to so many eighths, so that the less
/// important gives way first.
#[derive(Clone, Copy)]
pub(crate) enum Priority {
    /// A larger buffer, or a copy for sending again. Calls go on without it.
    Optional = 3,
    /// A new connection, or a head that is still arriving.
    Connection = 7,
    Call = 8,
}

pub(crate) struct Budget {
    size: AtomicUsize,
    used: AtomicUsize,
    /// The part of `used` that clients' connections hold even when they are idle.
    standing: AtomicUsize,
}

impl Budget {
    /// It is never freed, which spares each call the counting of references.
    pub(crate) fn new(size: usize) -> &'static Self {
        Box::leak(Box::new(Self { size: size.into(), used: 0.into(), standing: 0.into() }))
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

    pub(crate) fn has_room(&self, bytes: usize, need: Priority) -> bool {
        self.used() + bytes <= self.size() / 8 * need as usize
    }

    /// Whether bodies that nobody takes should be given up. That is no help against idle connections.
    pub(crate) fn is_short(&self) -> bool {
        let (used, size) = (self.used(), self.size());
        used > size / 8 * 6 && used.saturating_sub(self.standing.load(Relaxed)) > size / 16
    }

    pub(crate) fn reserve(&'static self, bytes: usize, need: Priority) -> Option<Reservation> {
        self.has_room(bytes, need).then(|| self.count(bytes))
    }

    /// For what an admitted call cannot do without. It may overfill the budget.
    pub(crate) fn count(&'static self, bytes: usize) -> Reservation {
        let mut reservation = Reservation { budget: self, bytes: 0, standing: 0 };
        reservation.set(bytes);
        reservation
    }
}

/// Its bytes go back to the budget when it is dropped.
pub(crate) struct Reservation {
    budget: &'static Budget,
    bytes: usize,
    standing: usize,
}

impl Reservation {
    pub(crate) fn budget(&self) -> &'static Budget {
        self.budget
    }

    pub(crate) fn bytes(&self) -> usize {
        self.bytes
    }

    /// Says that all it has now is a connection's own, which it keeps to its end.
    pub(crate) fn mark_standing(&mut self) {
        let before = std::mem::replace(&mut self.standing, self.bytes);
        self.budget.standing.fetch_add(self.bytes - before, Relaxed);
    }

    /// Returns whether it now has at least `bytes`.
    pub(crate) fn grow_to(&mut self, bytes: usize, need: Priority) -> bool {
        if bytes > self.bytes && self.budget.has_room(bytes - self.bytes, need) {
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
        if self.standing > 0 {
            self.budget.standing.fetch_sub(self.standing, Relaxed);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_less_important_is_refused_first_and_all_is_given_back() {
        let budget = Budget::new(80);
        let mut held = budget.count(0);
        for (need, most) in
            [(Priority::Optional, 30), (Priority::Connection, 70), (Priority::Call, 80)]
        {
            assert_eq!([most, most + 1].map(|bytes| held.grow_to(bytes, need)), [true, false]);
        }
        assert!(budget.reserve(1, Priority::Call).is_none());
        drop(held);
        assert_eq!(budget.used(), 0);
    }

    #[test]
    fn idle_connections_alone_do_not_make_memory_short() {
        let budget = Budget::new(80);
        let (mut idle, mut bodies) = (budget.count(70), budget.count(5));
        idle.mark_standing();
        assert!(!budget.is_short());
        bodies.set(6);
        assert!(budget.is_short());
        drop(idle);
        assert_eq!([60, 61].map(|bytes| (bodies.set(bytes), budget.is_short()).1), [false, true]);
    }
}
