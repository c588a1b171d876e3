use std::hash::BuildHasher;
use std::sync::{Arc, Mutex, PoisonError};

use foldhash::HashMap;
use foldhash::fast::RandomState;

use super::{Charge, Receipt, Subject, Usage};

const STRIPES: usize = 64;
/// A full stripe is searched for ended windows at most this often, in milliseconds.
const SWEEP: i64 = 1000;

/// Counters that all workers share. A subject's counters are in one stripe, so a call locks one
/// stripe, or two if it is counted both by subscription and by address.
pub(super) struct Table {
    /// Subscriptions have the first half, so that a flood of addresses takes no room of theirs.
    stripes: Vec<Mutex<Stripe>>,
    hasher: RandomState,
    room: usize,
}

#[derive(Default)]
struct Stripe {
    windows: HashMap<(Arc<str>, Subject), Window>,
    next_sweep: i64,
}

#[derive(Clone, Copy)]
struct Window {
    used: u64,
    period: Option<i64>,
    ends: Option<i64>,
}

impl Table {
    pub(super) fn new(counters: usize) -> Self {
        let stripes = std::iter::repeat_with(Mutex::default).take(2 * STRIPES).collect();
        Self { stripes, hasher: RandomState::default(), room: counters.div_ceil(STRIPES) }
    }

    pub(super) fn take(&self, charges: &[Charge], now: i64) -> Receipt {
        let half =
            |charge: &Charge| usize::from(!matches!(charge.subject, Subject::Subscription(_)));
        let mut locked = [0, 1].map(|side| {
            let subject = &charges.iter().find(|charge| half(charge) == side)?.subject;
            let stripe = side * STRIPES + self.hasher.hash_one(subject) as usize % STRIPES;
            Some(self.stripes[stripe].lock().unwrap_or_else(PoisonError::into_inner))
        });
        let mut visit = |charge: &Charge, calls: i64| {
            let stripe = locked[half(charge)].as_mut().expect("each charge's stripe was locked");
            let window = stripe.window(charge, now, self.room);
            window.used = window.used.saturating_add_signed(calls);
            Usage { used: window.used, left: window.ends.map(|ends| ends - now) }
        };
        // Most calls are within their limits, so each is charged first and refunded if it is not.
        let mut usage: Vec<_> = charges.iter().map(|charge| visit(charge, 1)).collect();
        let charged = charges.iter().zip(&usage).all(|(charge, usage)| usage.used <= charge.calls);
        if !charged {
            usage.iter_mut().zip(charges).for_each(|(usage, charge)| *usage = visit(charge, -1));
        }
        Receipt { charged, usage }
    }
}

impl Stripe {
    fn window(&mut self, charge: &Charge, now: i64, room: usize) -> &mut Window {
        let has_ended = |window: &Window| window.ends.is_some_and(|ends| ends <= now);
        // Sweeping before the map would grow keeps it the size of what is live.
        if self.windows.len() >= self.windows.capacity().min(room) && now >= self.next_sweep {
            self.windows.retain(|_, window| !has_ended(window));
            self.next_sweep = now + SWEEP;
        }
        let mut key = (charge.limit.clone(), charge.subject.clone());
        // Dropping a live counter would hand its allowance back, so newcomers share one.
        if self.windows.len() >= room && !self.windows.contains_key(&key) {
            key.1 = Subject::Others;
        }
        let new =
            Window { used: 0, period: charge.period, ends: charge.left.map(|left| now + left) };
        let window = self.windows.entry(key).or_insert(new);
        if has_ended(window) || window.used == 0 {
            *window = new;
        } else if window.period != charge.period {
            *window = Window { used: window.used, ..new };
        }
        window
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn charge(limit: &Arc<str>, client: u32, calls: u64, period: i64) -> Charge<'_> {
        let subject = Subject::Address(std::net::Ipv4Addr::from(client).into());
        Charge { limit, subject, is_quota: false, calls, period: Some(period), left: Some(period) }
    }

    #[test]
    fn a_window_reopens_when_it_ends_and_an_edit_keeps_its_count() {
        let (table, limit) = (Table::new(100), Arc::from("limit"));
        for (now, calls, period, charged) in [
            (0, 1, 1000, true),
            (999, 1, 1000, false),
            (1000, 1, 1000, true),
            (1001, 2, 1000, true),
            (1002, 2, 5000, false),
            (6001, 2, 5000, false),
            (6002, 2, 5000, true),
        ] {
            assert_eq!(
                table.take(&[charge(&limit, 1, calls, period)], now).charged,
                charged,
                "at {now}"
            );
        }
    }

    #[test]
    fn a_flood_of_clients_neither_grows_the_table_nor_frees_a_counter() {
        let (table, limit) = (Table::new(STRIPES * 4), Arc::from("limit"));
        for client in 0..20_000 {
            table.take(&[charge(&limit, client, 1, 60_000)], 0);
        }
        let size: usize =
            table.stripes.iter().map(|stripe| stripe.lock().unwrap().windows.len()).sum();
        assert_eq!(size, STRIPES * 5);
        assert!(!table.take(&[charge(&limit, 0, 1, 60_000)], 1).charged);
        assert!(table.take(&[charge(&limit, 30_000, 1, 60_000)], 60_000).charged);
    }
}
