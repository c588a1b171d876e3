//! Blocks: what a pod takes ahead for a busy caller, so that the caller's calls do not wait for Redis.
//! `redis/write.lua` applies the same bounds to the current count.

/// With no more than this left, each call asks Redis.
const EXACT_BELOW: i64 = 10_000;
/// A block is at most this fraction of what is left.
const FRACTION: i64 = 100;
/// A caller is busy after a second with this many calls.
const BUSY_CALLS: i64 = 4;
/// Fewer calls at once may be all that are coming, and an unused block costs two writes.
const BURST_CALLS: i64 = 16;
/// What is not used within this time is given back.
pub(super) const LIFETIME: i64 = 1500;
/// A caller who has been silent for this long gets no more.
const SILENCE: i64 = 250;
const SECOND: i64 = 1000;

/// How much a caller spends in a second.
#[derive(Default, Clone, Copy)]
pub(super) struct Demand {
    second_began: i64,
    this_second: i64,
    last_second: i64,
    last_call: i64,
    last_cost: i64,
}

impl Demand {
    pub(super) fn add(&mut self, cost: i64, now: i64) {
        let age = now - self.second_began;
        if !(0..SECOND).contains(&age) {
            self.last_second = if age < 2 * SECOND { self.this_second } else { 0 };
            (self.second_began, self.this_second) = (now, 0);
        }
        self.this_second = self.this_second.saturating_add(cost);
        (self.last_call, self.last_cost) = (now, cost);
    }

    /// How much more to take ahead. A block is a second's worth, and a quarter more to last while it is
    /// topped up.
    pub(super) fn top_up(&self, in_hand: i64, left: i64, now: i64) -> i64 {
        let per_second = self.this_second.max(self.last_second);
        let is_steady = self.last_second >= BUSY_CALLS * self.last_cost
            || self.this_second >= BURST_CALLS * self.last_cost;
        let is_busy = is_steady && now - self.last_call <= SILENCE;
        let size = per_second.saturating_add(per_second / 4).min(left / FRACTION);
        let is_worthwhile = is_busy && left > EXACT_BELOW && size >= self.last_cost;
        if is_worthwhile && in_hand <= size / 5 { size - in_hand } else { 0 }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_block_is_about_a_second_of_a_busy_callers_calls_and_at_most_a_hundredth_of_what_is_left() {
        for (calls, in_hand, left, now, expected) in [
            (400, 0, 1_000_000, 5000, 500),
            (400, 100, 1_000_000, 5000, 400),
            (400, 101, 1_000_000, 5000, 0),
            (400, 0, 20_000, 5000, 200),
            (400, 0, 10_000, 5000, 0),
            (15, 0, 1_000_000, 5000, 0),
            (16, 0, 1_000_000, 5000, 20),
            (400, 0, 1_000_000, 5000 + LIFETIME, 0),
        ] {
            let mut demand = Demand::default();
            (0..calls).for_each(|_| demand.add(1, 5000));
            assert_eq!(
                demand.top_up(in_hand, left, now),
                expected,
                "{calls} {in_hand} {left} {now}"
            );
        }
    }

    #[test]
    fn a_few_calls_a_second_get_a_block_once_they_have_gone_on_for_a_second() {
        for (calls, expected) in [(3, 0), (4, 5)] {
            let mut demand = Demand::default();
            (0..=calls).for_each(|call| demand.add(1, 5000 + call * SECOND / calls));
            assert_eq!(demand.top_up(0, 1_000_000, 6000), expected, "{calls}");
        }
    }
}
