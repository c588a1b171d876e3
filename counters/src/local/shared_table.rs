//! The table's part in counting through Redis: spending blocks, making writes and taking in replies.

use keygate_policy::{Charge, Counter, Subject};

use super::table::Table;
use super::window::Window;
use super::writes::Decision;
use crate::lock::lock;
use crate::protocol::{Action, Reply, Write};
use crate::receipt::Usage;

/// Which counters to report.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Reports {
    /// Those with a correction to make, or a block to top up.
    Due,
    /// Also those with a write in doubt, a block that has expired, or holds to refresh.
    All,
    /// All, and every block is given back.
    Last,
}

/// Counters that go back on the watch list unless they are all [`done`](Self::done).
pub(crate) struct Listed<'a> {
    table: &'a Table,
    pub counters: Vec<Counter>,
}

impl Listed<'_> {
    pub(crate) fn done(mut self) {
        self.counters.clear();
    }
}

impl Drop for Listed<'_> {
    fn drop(&mut self) {
        lock(&self.table.watched).append(&mut self.counters);
    }
}

impl Table {
    /// Redirects the charge to its limit's overflow counter, if the table has no room for it.
    fn with_window<T>(
        &self,
        charge: &mut Charge,
        now: i64,
        visit: impl FnOnce(&mut Window, &Charge) -> T,
    ) -> T {
        loop {
            if let Some(window) = self.stripe(&charge.counter).window(charge, now) {
                return visit(window, charge);
            }
            charge.counter.subject = Subject::Others;
        }
    }

    /// `None` if Redis has to be asked.
    pub(crate) fn take_from_block(&self, charge: &mut Charge, now: i64) -> Option<Usage> {
        self.with_window(charge, now, |window, charge| {
            let usage = window.take_from_block(charge, now)?;
            self.schedule(&charge.counter, window, now);
            Some(usage)
        })
    }

    pub(crate) fn ask(&self, charge: &mut Charge, action: Action, now: i64) -> Option<Write> {
        self.with_window(charge, now, |window, charge| window.ask(charge, action, now))
    }

    /// Takes in the reply to a write. If a call still waits for it, `charge` is that call's.
    pub(crate) fn receive(
        &self,
        write: &Write,
        reply: &Reply,
        charge: Option<&Charge>,
        now: i64,
    ) -> Decision {
        let decision = self.with_known_window(&write.counter, now, |window| {
            let is_current = window.receive(write, reply, now);
            Some(window.decide(charge.filter(|_| is_current)?, reply.outcome, now))
        });
        decision.flatten().unwrap_or(Decision::AskAgain)
    }

    /// The write got no reply, so a later write has to find out what became of it.
    pub(crate) fn failed(&self, write: &Write, now: i64) {
        self.with_known_window(&write.counter, now, |_| ());
    }

    /// Waits until a counter may be due.
    pub(crate) async fn changed(&self) {
        self.has_due.notified().await;
    }

    /// Takes the counters to [`report`](Self::report) off their lists.
    pub(crate) fn counters_to_report(&self, which: Reports) -> Listed<'_> {
        let mut counters = std::mem::take(&mut *lock(&self.due));
        if which != Reports::Due {
            counters.append(&mut lock(&self.watched));
            let mut seen = foldhash::HashSet::default();
            counters.retain(|counter| seen.insert(counter.clone()));
        }
        Listed { table: self, counters }
    }

    pub(crate) fn report(&self, counter: &Counter, which: Reports, now: i64) -> Option<Write> {
        let mut stripe = self.stripe(counter);
        let window = stripe.windows.get_mut(counter)?;
        let share = window.share.as_mut()?;
        share.is_due = false;
        share.is_watched &= which == Reports::Due;
        if which == Reports::Last {
            window.end_block();
        }
        let write = window.report(counter, now);
        if write.is_none() {
            self.schedule(counter, window, now);
        }
        write
    }

    pub(crate) fn is_settled(&self, now: i64) -> bool {
        let is_settled = |window: &Window| window.has_ended(now) || window.is_settled();
        self.stripes.iter().all(|stripe| lock(stripe).windows.values().all(is_settled))
    }

    /// Every counter, one stripe at a time.
    pub(crate) fn counters(&self) -> impl Iterator<Item = Vec<Counter>> {
        self.stripes.iter().map(|stripe| lock(stripe).windows.keys().cloned().collect())
    }

    /// `None` if Redis has not shown the counter `since` that time.
    pub(crate) fn restore(&self, counter: &Counter, since: i64, now: i64) -> Option<Write> {
        let mut stripe = self.stripe(counter);
        let window = stripe.windows.get_mut(counter)?;
        window.share.as_ref().filter(|share| share.seen.time >= since)?;
        window.restore(counter, now)
    }
}
