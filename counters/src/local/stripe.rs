//! The counters behind one lock, and the rules for adding a counter.

use foldhash::fast::RandomState;
use hashbrown::HashMap;
use keygate_core::Name;

use super::window::Window;
use crate::receipt::{Charge, Counter, Subject};

/// A full stripe is searched for ended windows at most this often, in milliseconds.
const SWEEP_INTERVAL: i64 = 1000;
/// Each object may have this many counters by key in a stripe, even if the stripe is full.
pub(super) const GUARANTEED_PER_OBJECT: usize = 16;

#[derive(Default)]
pub(super) struct Stripe {
    pub windows: HashMap<Counter, Window, RandomState>,
    pub may_have_unreported: bool,
    next_sweep: i64,
    /// The number of counters by key that each object has. A namespace's total is under `namespace/`.
    counters_by_holder: HashMap<Name, usize, RandomState>,
}

fn holders(counter: &Counter) -> Option<[Name; 2]> {
    let Subject::Key(object, _) = &counter.subject else { return None };
    Some([object.clone(), object.sibling("")])
}

impl Stripe {
    /// Callers choose keys, so a flood of keys must leave capacity for other objects. A namespace
    /// may hold as many counters as are still free, and an object half as many.
    pub(super) fn has_capacity_for(
        &mut self,
        counter: &Counter,
        now: i64,
        capacity: usize,
    ) -> bool {
        if self.windows.contains_key(counter) {
            return true;
        }
        // Sweeping before the map would grow keeps its size in line with the live counters.
        if self.windows.len() >= self.windows.capacity() || !self.fits(counter, capacity) {
            self.sweep(now);
        }
        self.fits(counter, capacity)
    }

    fn fits(&self, counter: &Counter, capacity: usize) -> bool {
        let free = capacity.saturating_sub(self.windows.len());
        match holders(counter)
            .map(|all| all.map(|one| self.counters_by_holder.get(&one).map_or(0, |n| *n)))
        {
            Some([object, namespace]) => {
                object < GUARANTEED_PER_OBJECT || object < free / 2 && namespace < free
            }
            None => free > 0,
        }
    }

    fn sweep(&mut self, now: i64) {
        if now < self.next_sweep {
            return;
        }
        for (ended, _) in
            self.windows.extract_if(|_, window| window.has_ended(now) || window.is_unused())
        {
            for holder in holders(&ended).into_iter().flatten() {
                self.counters_by_holder.entry(holder).and_modify(|held| *held -= 1);
            }
        }
        self.counters_by_holder.retain(|_, held| *held > 0);
        self.next_sweep = now + SWEEP_INTERVAL;
    }

    pub(super) fn window(&mut self, counter: &Counter, charge: &Charge, now: i64) -> &mut Window {
        let window = self.windows.entry_ref(counter).or_insert_with(|| {
            let holders = holders(counter).into_iter().flatten();
            holders.for_each(|holder| *self.counters_by_holder.entry(holder).or_default() += 1);
            Window::open(charge, now)
        });
        window.renew(charge, now);
        window
    }
}
