//! What a call has if any policy runs on it, and settling the costs that its limits have left open.

use std::cell::RefCell;

use keygate_counters::Counters;
use keygate_policy::{CallState, Progress};

use super::limits::ChargedLimits;
use crate::in_progress::Place;
use crate::telemetry::masked;
use crate::worker::Worker;

pub(super) struct Policies {
    pub state: CallState,
    /// The call's key, if it is to be masked in log fields.
    pub key: Option<String>,
    /// Under each `concurrencyLimit`.
    pub places: RefCell<Vec<Place>>,
    pub progress: Progress,
}

impl Policies {
    pub(super) fn new(state: CallState, key: Option<String>) -> Box<Self> {
        let (places, progress) = Default::default();
        Box::new(Self { state, key, places, progress })
    }

    /// Text from the call, with any key in it masked.
    pub(super) fn masked(&self, text: &str, worker: &Worker) -> String {
        let Some(config) = &*worker.shared.current.config.load() else { return String::new() };
        masked(text, self.key.as_deref(), &config.snapshot)
    }

    /// Most calls need none of this once they have a response, and a stream may last for hours.
    pub(super) fn is_needed_at_end(&self) -> bool {
        self.state.is_needed_at_end() || !self.places.borrow().is_empty()
    }

    /// Settles each reserve whose cost is known by now. `bytes` are those of both bodies,
    /// once the call has ended.
    pub(super) fn settle(
        &mut self,
        limits: &mut ChargedLimits,
        counters: &Counters,
        bytes: Option<u64>,
    ) {
        let Self { state, progress, .. } = self;
        progress.bytes = bytes;
        limits.settle(counters, |debt| state.take_cost(debt, *progress));
    }
}
