//! The counters behind one lock, and the rules for adding a counter.

use foldhash::fast::RandomState;
use hashbrown::{HashMap, HashSet};
use keygate_core::Name;
use keygate_policy::{Charge, Counter, Subject};

use super::window::Window;

/// A full stripe is searched for ended windows at most this often, in milliseconds.
const SWEEP_INTERVAL: i64 = 1000;
/// Each object may have this many counters by key in a stripe, even if the stripe is full.
pub(super) const GUARANTEED_PER_OBJECT: usize = 16;
const MAX_SHORT_LIVED: usize = 2048;

pub(super) struct Stripe {
    pub windows: HashMap<Counter, Window, RandomState>,
    capacity: usize,
    is_shared: bool,
    next_sweep: i64,
    /// The number of counters by key that each object has. A namespace's total is under `namespace/`.
    counters_by_holder: HashMap<Name, usize, RandomState>,
    /// Counters beyond the capacity. Redis keeps their counts, so each is dropped once it is settled.
    short_lived: HashSet<Counter, RandomState>,
}

fn holders(counter: &Counter) -> Option<[Name; 2]> {
    let Subject::Key(object, _) = &counter.subject else { return None };
    Some([object.clone(), object.sibling("")])
}

impl Stripe {
    pub(super) fn new(capacity: usize, is_shared: bool) -> Self {
        let (windows, counters_by_holder, short_lived) = Default::default();
        Self { windows, capacity, is_shared, next_sweep: 0, counters_by_holder, short_lived }
    }

    /// The charge's window at `now`. `None` if the counter is new and there is no room for it, since
    /// evicting a live counter would reset its limit.
    #[inline]
    pub(super) fn window(&mut self, charge: &Charge, now: i64) -> Option<&mut Window> {
        if !self.windows.contains_key(&charge.counter) {
            self.add(charge, now)?;
        }
        let window = self.windows.get_mut(&charge.counter)?;
        window.renew(charge.span, now);
        Some(window)
    }

    fn add(&mut self, Charge { counter, span, .. }: &Charge, now: i64) -> Option<()> {
        // Sweeping before the map would grow keeps its size in line with the live counters.
        if self.windows.len() >= self.windows.capacity() || !self.fits(counter) {
            self.sweep(now);
        }
        if !self.fits(counter) {
            // Callers choose keys, so those that do not fit get no space in Redis either.
            let may_pass = self.is_shared && holders(counter).is_none();
            (may_pass && self.short_lived.len() < MAX_SHORT_LIVED).then_some(())?;
            self.short_lived.insert(counter.clone());
        }
        let holders = holders(counter).into_iter().flatten();
        holders.for_each(|holder| *self.counters_by_holder.entry(holder).or_default() += 1);
        self.windows.insert(counter.clone(), Window::open(*span, self.is_shared, now));
        Some(())
    }

    /// A flood of keys must leave capacity for other objects. A namespace may hold as many counters
    /// as are still free, and an object half as many.
    fn fits(&self, counter: &Counter) -> bool {
        let free = self.capacity.saturating_sub(self.windows.len() - self.short_lived.len());
        let held = |holder: Name| self.counters_by_holder.get(&holder).map_or(0, |n| *n);
        match holders(counter).map(|all| all.map(held)) {
            Some([object, namespace]) => {
                object < GUARANTEED_PER_OBJECT || object < free / 2 && namespace < free
            }
            None => free > 0 || counter.subject == Subject::Others,
        }
    }

    fn sweep(&mut self, now: i64) {
        if now < self.next_sweep {
            return;
        }
        let short_lived = &self.short_lived;
        let is_needless = |counter: &Counter, window: &mut Window| {
            let is_safe_in_redis =
                || window.is_settled() && window.own.held == 0 && short_lived.contains(counter);
            window.has_ended(now) || window.is_unused() || is_safe_in_redis()
        };
        let gone: Vec<_> = self.windows.extract_if(is_needless).map(|(gone, _)| gone).collect();
        for gone in gone {
            self.short_lived.remove(&gone);
            for holder in holders(&gone).into_iter().flatten() {
                self.counters_by_holder.entry(holder).and_modify(|held| *held -= 1);
            }
        }
        self.counters_by_holder.retain(|_, held| *held > 0);
        self.next_sweep = now + SWEEP_INTERVAL;
    }
}
