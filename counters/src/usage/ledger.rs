//! Hands what the workers have counted to each destination of usage.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};

use super::tally::{MAX_ROWS, Tallies, TallyMap};
use crate::lock::lock;

#[derive(Clone, Copy)]
pub(super) enum Destination {
    /// Redis, or this process's memory.
    Storage,
    Events,
}

/// The usage that one process counts.
pub struct Ledger {
    workers: Vec<Arc<Tallies>>,
    /// By [`Destination`]: what it has not taken yet, or `None` if it wants nothing.
    inboxes: Mutex<[Option<TallyMap>; 2]>,
    dropped_calls: Arc<AtomicU64>,
}

impl Ledger {
    /// `dropped_calls` counts the calls that a destination will never get.
    pub fn new(workers: usize, dropped_calls: Arc<AtomicU64>) -> Arc<Self> {
        let workers = std::iter::repeat_with(Arc::default).take(workers).collect();
        Arc::new(Self { workers, inboxes: Mutex::default(), dropped_calls })
    }

    /// `None` if nothing wants usage.
    pub fn of_worker(&self, number: usize) -> Option<Arc<Tallies>> {
        let is_wanted = lock(&self.inboxes).iter().any(Option::is_some);
        self.workers.get(number).filter(|_| is_wanted).cloned()
    }

    pub(super) fn open(&self, destination: Destination) {
        lock(&self.inboxes)[destination as usize].get_or_insert_default();
    }

    /// Moves the workers' tallies to the inboxes, and then gives `read` that of `destination`.
    pub(super) fn with_inbox<T>(
        &self,
        destination: Destination,
        read: impl FnOnce(&mut TallyMap) -> T,
    ) -> T {
        let inboxes = &mut *lock(&self.inboxes);
        for counted in self.workers.iter().map(|worker| worker.take()) {
            let mut open: Vec<_> = inboxes.iter_mut().flatten().collect();
            if let Some(last) = open.pop() {
                open.into_iter().for_each(|inbox| self.deliver(counted.clone(), inbox));
                self.deliver(counted, last);
            }
        }
        read(inboxes[destination as usize].get_or_insert_default())
    }

    fn deliver(&self, counted: TallyMap, inbox: &mut TallyMap) {
        if inbox.is_empty() && counted.len() <= MAX_ROWS {
            *inbox = counted;
            return;
        }
        for (key, tally) in counted {
            if inbox.len() < MAX_ROWS || inbox.contains_key(&key) {
                inbox.entry(key).or_default().add(&tally);
            } else {
                self.note_dropped(tally.figures.calls());
            }
        }
    }

    pub(super) fn note_dropped(&self, calls: u64) {
        self.dropped_calls.fetch_add(calls, Relaxed);
    }
}
