//! What a call adds to its subscription's usage.

use std::time::Duration;

use keygate_counters::usage::{Figures, KeyTag, KeyUse, Label, SpentQuota, Tallies, Tally};
use keygate_llm::Tokens;
use keygate_snapshot::{Api, Holder, Scope};

use crate::telemetry::Outcome;

pub(super) struct CallUsage {
    label: Label,
    tally: Tally,
    /// When the call started, in Unix milliseconds.
    time: i64,
    is_key_use_noted: bool,
}

impl CallUsage {
    pub(super) fn new(
        Holder { subscription, slot, .. }: Holder,
        api: &Api,
        time: i64,
    ) -> Box<Self> {
        let label = Label {
            subscription: Some(subscription.name.clone()),
            owner: (*subscription.owner).into(),
            product: match &subscription.scope {
                Scope::Product(name) => Some(name.clone()),
                _ => None,
            },
            // Otherwise anybody with a key could put a row into any publisher's reports.
            api: api.is_in(&subscription.scope).then(|| api.definition.name.clone()),
        };
        let (mut tally, key) = (Tally::default(), subscription.keys[slot.index()].as_ref());
        tally.latest.key_uses[slot.index()] = key.map(|key| KeyUse { time, key: KeyTag::of(key) });
        Box::new(Self { label, tally, time, is_key_use_noted: false })
    }

    pub(super) fn responded(&mut self, outcome: Outcome, status: u16) {
        let Figures { succeeded, client_errors, failed, refused, .. } = &mut self.tally.figures;
        *match status {
            _ if outcome == Outcome::Refused => refused,
            ..400 if outcome == Outcome::Admitted => succeeded,
            400..500 => client_errors,
            _ => failed,
        } = 1;
    }

    /// The backend has not sent all of its response.
    pub(super) fn broke_off(&mut self) {
        let figures = &mut self.tally.figures;
        figures.failed += std::mem::take(&mut figures.succeeded);
    }

    /// `left` is the milliseconds until the quota renews, if it does.
    pub(super) fn spent_quota(&mut self, left: Option<i64>) {
        self.tally.latest.spent_quota = Some(SpentQuota::new(self.time, left));
    }

    pub(super) fn used(&mut self, tokens: &Tokens) {
        self.tally.figures = Figures {
            input_tokens: tokens.input,
            output_tokens: tokens.output,
            cached_tokens: tokens.cached,
            total_tokens: tokens.total,
            estimated_tokens: if tokens.estimated { tokens.total } else { 0 },
            ..self.tally.figures
        };
    }

    /// A stream may last for hours, and its key should not look unused meanwhile.
    pub(super) fn note_key_use(&mut self, tallies: &Tallies, lasted: Duration) {
        if !std::mem::replace(&mut self.is_key_use_noted, true) {
            let tally =
                Tally { figures: Figures::default(), ended: self.after(lasted), ..self.tally };
            tallies.add(self.label.clone(), &tally);
        }
    }

    /// `bytes` are those of the request's and the response's body.
    pub(super) fn end(mut self, tallies: &Tallies, lasted: Duration, bytes: [u64; 2]) {
        self.tally.ended = self.after(lasted);
        let figures = &mut self.tally.figures;
        [figures.request_bytes, figures.response_bytes] = bytes;
        figures.microseconds = lasted.as_micros() as u64;
        tallies.add(self.label, &self.tally);
    }

    fn after(&self, lasted: Duration) -> i64 {
        self.time + lasted.as_millis() as i64
    }
}
