//! A call that waits for Redis, and which of its limits to ask about next.

use std::sync::Arc;

use keygate_policy::Charge;

use crate::clock::Clock;
use crate::local::{Decision, Table};
use crate::protocol::{Action, Reply, Write};
use crate::receipt::{Receipt, Usage, Verdict};

#[derive(Clone, Copy)]
enum Limit {
    ToAsk,
    Taken(Usage),
    NotTaken(Usage),
}

/// Whatever it has taken is refunded if it is dropped, so a call that stops waiting leaves no charge.
pub(super) struct Call {
    charges: Vec<Charge>,
    limits: Vec<Limit>,
    /// The charges that the writes under way are for.
    asked: Vec<usize>,
    table: Arc<Table>,
    clock: Arc<Clock>,
}

impl Call {
    /// The first charges have been `taken` from blocks.
    pub(super) fn new(
        charges: &[Charge],
        taken: Vec<Usage>,
        table: Arc<Table>,
        clock: Arc<Clock>,
    ) -> Self {
        let mut limits: Vec<_> = taken.into_iter().map(Limit::Taken).collect();
        limits.resize(charges.len(), Limit::ToAsk);
        Self { charges: charges.to_vec(), limits, asked: Vec::new(), table, clock }
    }

    pub(super) fn size(&self) -> usize {
        self.charges.len()
    }

    fn is_refused(&self) -> bool {
        let refuses = |usage: &Usage| usage.verdict != Verdict::Fits;
        self.limits.iter().any(|limit| matches!(limit, Limit::NotTaken(usage) if refuses(usage)))
    }

    /// The writes for the next round trip, or none once the call is decided. `in_turn` asks about one
    /// limit at a time. Quotas then come last, so that a call that is over its rate limit never holds a
    /// quota's last unit.
    pub(super) fn next_writes(&mut self, in_turn: bool, now: i64) -> Vec<Write> {
        let is_refused = self.is_refused();
        self.asked.clear();
        for (index, (charge, limit)) in self.charges.iter_mut().zip(&mut self.limits).enumerate() {
            *limit = match (*limit, is_refused) {
                (Limit::Taken(mut usage), true) => {
                    self.table.settle(charge, &usage, 0, now);
                    usage = self.table.read(&charge.counter, now).unwrap_or(usage);
                    // Asking again sends Redis the refund before the caller gets the response.
                    if in_turn { Limit::ToAsk } else { Limit::NotTaken(usage) }
                }
                (Limit::ToAsk | Limit::NotTaken(_), false) => {
                    self.table.take_from_block(charge, now).map_or(Limit::ToAsk, Limit::Taken)
                }
                (limit, _) => limit,
            };
            self.asked.extend(matches!(limit, Limit::ToAsk).then_some(index));
        }
        if in_turn {
            self.asked.sort_by_key(|index| self.charges[*index].is_quota);
            self.asked.truncate(1);
        }
        let action = if is_refused { Action::Check } else { Action::Take };
        let writes = self.asked.iter().filter_map(|index| {
            let charge = &mut self.charges[*index];
            self.table.ask(charge, action(charge.cost), now)
        });
        writes.collect()
    }

    /// Takes in the reply to the write at `position` among [`next_writes`](Self::next_writes).
    pub(super) fn receive(&mut self, position: usize, write: &Write, reply: &Reply, now: i64) {
        let index = self.asked[position];
        self.limits[index] = match self.table.receive(write, reply, Some(&self.charges[index]), now)
        {
            Decision::Taken(usage) => Limit::Taken(usage),
            Decision::NotTaken(usage) => Limit::NotTaken(usage),
            Decision::AskAgain => Limit::ToAsk,
        };
    }

    /// For a call that is decided. `charges` learn of any redirect to an overflow counter.
    pub(super) fn into_receipt(mut self, charges: &mut [Charge]) -> Receipt {
        charges.swap_with_slice(&mut self.charges);
        let charged = !self.is_refused();
        let usage = self.limits.drain(..).filter_map(|limit| match limit {
            Limit::Taken(usage) | Limit::NotTaken(usage) => Some(usage),
            Limit::ToAsk => None,
        });
        Receipt { charged, usage: usage.collect() }
    }
}

impl Drop for Call {
    fn drop(&mut self) {
        for (charge, limit) in self.charges.iter().zip(&self.limits) {
            if let Limit::Taken(usage) = limit {
                self.table.settle(charge, usage, 0, self.clock.now());
            }
        }
    }
}
