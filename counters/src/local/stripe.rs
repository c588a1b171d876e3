//! The counters behind one lock, and who may add another.

use foldhash::fast::RandomState;
use hashbrown::HashMap;
use keygate_core::Name;

use super::window::Window;
use crate::receipt::{Charge, Counter, Subject};

/// A full stripe is searched for ended windows at most this often, in milliseconds.
const SWEEP: i64 = 1000;
/// The counters by key that each object may have in a stripe, however full that is.
pub(super) const ASSURED: usize = 16;

#[derive(Default)]
pub(super) struct Stripe {
    pub windows: HashMap<Counter, Window, RandomState>,
    pub may_have_unreported: bool,
    next_sweep: i64,
    /// How many counters by key each object has, and under `namespace/`, each namespace.
    holdings: HashMap<Name, usize, RandomState>,
}

fn holders(counter: &Counter) -> Option<[Name; 2]> {
    let Subject::Key(object, _) = &counter.subject else { return None };
    Some([object.clone(), object.sibling("")])
}

impl Stripe {
    /// Callers choose keys, so a flood of them must leave room for other objects. A namespace may
    /// hold as many as are still free, and an object half as many.
    pub(super) fn has_room_for(&mut self, counter: &Counter, now: i64, room: usize) -> bool {
        if self.windows.contains_key(counter) {
            return true;
        }
        // Sweeping before the map would grow keeps it the size of what is live.
        if self.windows.len() >= self.windows.capacity() || !self.fits(counter, room) {
            self.sweep(now);
        }
        self.fits(counter, room)
    }

    fn fits(&self, counter: &Counter, room: usize) -> bool {
        let free = room.saturating_sub(self.windows.len());
        match holders(counter).map(|all| all.map(|one| self.holdings.get(&one).map_or(0, |n| *n))) {
            Some([object, namespace]) => object < ASSURED || object < free / 2 && namespace < free,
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
                self.holdings.entry(holder).and_modify(|held| *held -= 1);
            }
        }
        self.holdings.retain(|_, held| *held > 0);
        self.next_sweep = now + SWEEP;
    }

    pub(super) fn window(&mut self, counter: &Counter, charge: &Charge, now: i64) -> &mut Window {
        let window = self.windows.entry_ref(counter).or_insert_with(|| {
            let holders = holders(counter).into_iter().flatten();
            holders.for_each(|holder| *self.holdings.entry(holder).or_default() += 1);
            Window::open(charge, now)
        });
        window.renew(charge, now);
        window
    }
}
