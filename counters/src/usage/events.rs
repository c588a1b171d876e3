//! Usage as CloudEvents that wait to be sent.
//!
//! An event gets its id and its figures when it is first taken from the ledger, and keeps them until
//! the receiver has accepted it. Calls that end meanwhile add up in the ledger, so an outage takes
//! memory for each row and not for each call.

use std::collections::VecDeque;
use std::sync::Arc;

use jiff::Timestamp;
use keygate_core::Name;
use serde_json::{Map, Value, json};

use super::calendar::{DAY_MILLISECONDS, date_of};
use super::ledger::{Destination, Ledger};
use super::row::{Figures, Label};

const LARGEST_BATCH: usize = 500;

struct Event {
    number: u64,
    label: Label,
    figures: Figures,
    /// When the last call ended, in Unix milliseconds.
    time: i64,
}

/// What became of a batch.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Sent {
    Accepted,
    TooLarge,
    /// The receiver may have it or not.
    Failed,
}

pub struct Outbox {
    ledger: Arc<Ledger>,
    /// No other process has it.
    id: String,
    numbered: u64,
    events: VecDeque<Event>,
    batch_size: usize,
}

impl Outbox {
    pub fn new(ledger: &Arc<Ledger>, id: String) -> Self {
        ledger.open(Destination::Events);
        let (ledger, events) = (ledger.clone(), VecDeque::new());
        Self { ledger, id, numbered: 0, events, batch_size: LARGEST_BATCH }
    }

    /// Makes events of the calls since the last time, unless earlier events still wait. Returns
    /// whether it has.
    pub fn refill(&mut self) -> bool {
        let is_empty = self.events.is_empty();
        let take = |inbox: &mut _| is_empty.then(|| std::mem::take(inbox));
        let rows = self.ledger.with_inbox(Destination::Events, take).into_iter().flatten();
        for ((label, _), tally) in rows.filter(|(_, tally)| tally.figures.calls() > 0) {
            self.numbered += 1;
            let (number, figures, time) = (self.numbered, tally.figures, tally.ended);
            self.events.push_back(Event { number, label, figures, time });
        }
        self.events.shrink_to_fit();
        is_empty
    }

    /// The next batch as JSON, or `None` if no event waits.
    pub fn batch(&self) -> Option<String> {
        let events = self.events.iter().take(self.batch_size).map(|event| self.to_json(event));
        (!self.events.is_empty()).then(|| events.collect::<Value>().to_string())
    }

    /// Returns whether the next batch can be sent at once.
    pub fn note(&mut self, sent: Sent) -> bool {
        let size = self.batch_size.min(self.events.len());
        match sent {
            Sent::Accepted => drop(self.events.drain(..size)),
            Sent::TooLarge if size > 1 => self.batch_size = size / 2,
            Sent::TooLarge | Sent::Failed => return false,
        }
        true
    }

    fn to_json(&self, Event { number, label, figures, time }: &Event) -> Value {
        let text = |name: &Option<Name>| name.as_ref().map_or("", Name::as_str).to_owned();
        let mut data = Map::new();
        data.insert("day".into(), date_of(time / DAY_MILLISECONDS).to_string().into());
        data.insert("owner".into(), label.owner.as_str().into());
        data.insert("product".into(), text(&label.product).into());
        data.insert("api".into(), text(&label.api).into());
        data.extend(figures.named().map(|(name, figure)| (name.into(), figure.into())));
        json!({
            "specversion": "1.0",
            "type": "dev.keygate.usage",
            "source": "keygate",
            "id": format!("{}-{number}", self.id),
            "subject": text(&label.subscription),
            "time": Timestamp::from_millisecond(*time).unwrap_or_default(),
            "datacontenttype": "application/json",
            "data": data,
        })
    }
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicU64, Ordering};

    use super::super::tally::{MAX_ROWS, Tally};
    use super::*;

    fn call(ledger: &Ledger, subscription: usize) {
        let subscription = Some(Name::new("a", &subscription.to_string()));
        let figures = Figures { succeeded: 1, ..Figures::default() };
        let tally = Tally { figures, ..Tally::default() };
        ledger.of_worker(0).unwrap().add(Label { subscription, ..Label::default() }, &tally);
    }

    fn sent(outbox: &Outbox) -> Vec<(String, u64)> {
        let events: Vec<Value> = serde_json::from_str(&outbox.batch().unwrap()).unwrap();
        let read =
            |event: &Value| Some((event["id"].as_str()?.into(), event["data"]["calls"].as_u64()?));
        events.iter().map(|event| read(event).unwrap()).collect()
    }

    #[test]
    fn an_event_stays_as_it_is_until_it_is_accepted() {
        let ledger = Ledger::new(1, Arc::default());
        let mut outbox = Outbox::new(&ledger, "p".into());
        call(&ledger, 1);
        assert!(outbox.refill() && !outbox.note(Sent::Failed));
        (0..2).for_each(|_| call(&ledger, 1));
        assert!(!outbox.refill());
        assert_eq!(sent(&outbox), [("p-1".into(), 1)]);
        assert!(outbox.note(Sent::Accepted) && outbox.batch().is_none() && outbox.refill());
        assert_eq!(sent(&outbox), [("p-2".into(), 2)]);
    }

    #[test]
    fn a_batch_that_is_too_large_is_halved_down_to_one_event() {
        let ledger = Ledger::new(1, Arc::default());
        let mut outbox = Outbox::new(&ledger, "p".into());
        (0..5).for_each(|subscription| call(&ledger, subscription));
        outbox.refill();
        let tries = [(); 3].map(|()| (sent(&outbox).len(), outbox.note(Sent::TooLarge)));
        assert_eq!(tries, [(5, true), (2, true), (1, false)]);
    }

    #[test]
    fn rows_beyond_the_bound_are_dropped_and_counted() {
        let dropped = Arc::<AtomicU64>::default();
        let ledger = Ledger::new(1, dropped.clone());
        let mut outbox = Outbox::new(&ledger, "p".into());
        (0..MAX_ROWS + 3).for_each(|subscription| call(&ledger, subscription));
        outbox.refill();
        assert_eq!((outbox.events.len(), dropped.load(Ordering::Relaxed)), (MAX_ROWS, 3));
    }
}
