//! What the gateway does for policies that need something from outside their call.

use std::cell::RefCell;

use keygate_jose::Verifier;
use keygate_policy::{Charge, KeySource, Services, Stop, Verification, Wait};

use super::limits::ChargedLimits;
use crate::backend::Backends;
use crate::plans::Plans;
use crate::worker::Worker;

pub(super) struct CallServices<'a> {
    pub worker: &'a Worker,
    pub plans: &'a Plans,
    pub limits: &'a RefCell<ChargedLimits>,
}

impl CallServices<'_> {
    /// Counts the call against all of `charges`. If that is refused, it counts against no limit at all.
    pub(super) async fn count(&self, mut charges: Vec<Charge>) -> Result<(), Stop> {
        if charges.is_empty() {
            return Ok(());
        }
        let counters = &self.worker.counters;
        let receipt = counters.take(&mut charges).await;
        let is_charged = self.limits.borrow_mut().add(charges, receipt, counters);
        if is_charged { Ok(()) } else { Err(Stop::Limited) }
    }

    fn verifier(&self) -> Verifier<'_, Backends> {
        let Worker { token_cache, backends, .. } = self.worker;
        Verifier { key_sets: &self.plans.key_sets, cache: token_cache, http: backends }
    }
}

impl Services for CallServices<'_> {
    fn hold_limits(&self, charges: Vec<Charge>) -> Wait<'_, Result<(), Stop>> {
        Box::pin(self.count(charges))
    }

    fn verify_token(&self, source: &KeySource, token: &str) -> Option<Verification> {
        self.verifier().verify(source, token)
    }

    fn fetch_keys_and_verify_token<'a>(
        &'a self,
        source: &'a KeySource,
        token: &'a str,
    ) -> Wait<'a, Verification> {
        Box::pin(async move { self.verifier().fetch_keys_and_verify(source, token).await })
    }
}
