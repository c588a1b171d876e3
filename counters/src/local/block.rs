//! Blocks: what a pod takes ahead for a busy caller, so that the caller's calls do not wait for Redis.
//! `redis/write.lua` applies the same bounds to the current count.

/// With no more than this left, each call asks Redis.
const EXACT_BELOW: i64 = 10_000;
/// A block is at most this fraction of what is left.
const FRACTION: i64 = 100;
/// A caller is busy from this many calls a second.
const BUSY_CALLS: i64 = 4;
/// What is not used within this time is given back.
pub(super) const LIFETIME: i64 = 2000;
const SECOND: i64 = 1000;

/// How much a caller spends in a second.
#[derive(Default, Clone, Copy)]
pub(super) struct Demand {
    second_began: i64,
    this_second: i64,
    last_second: i64,
    last_cost: i64,
}

impl Demand {
    pub(super) fn add(&mut self, cost: i64, now: i64) {
        let age = now - self.second_began;
        if !(0..SECOND).contains(&age) {
            self.last_second = if age < 2 * SECOND { self.this_second } else { 0 };
            (self.second_began, self.this_second) = (now, 0);
        }
        (self.this_second, self.last_cost) = (self.this_second.saturating_add(cost), cost);
    }

    /// How much more to take ahead. A block is a second's worth, and a quarter more to last while it is
    /// topped up.
    pub(super) fn top_up(&self, in_hand: i64, left: i64, now: i64) -> i64 {
        let per_second = self.this_second.max(self.last_second);
        let is_busy =
            now - self.second_began < 2 * SECOND && per_second >= BUSY_CALLS * self.last_cost;
        let size = per_second.saturating_add(per_second / 4).min(left / FRACTION);
        let is_worthwhile = is_busy && left > EXACT_BELOW && size >= self.last_cost;
        if is_worthwhile && in_hand <= size / 5 { size - in_hand } else { 0 }
    }
}
