//! What the gateway does for policies that need something from outside their call.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::sync::Arc;

use bytes::Bytes;
use keygate_body::Buffer;
use keygate_jose::Verifier;
use keygate_policy::{
    CallOut, CallOutError, CallOutResult, Charge, Counter, KeySource, ReadError, Services, Stop,
    Verification, Wait,
};

use super::call_out::CallOuts;
use super::limits::ChargedLimits;
use super::whole_body::Unread;
use crate::backend::Backends;
use crate::in_progress::Place;
use crate::plans::{ApiPlan, Plans};
use crate::telemetry::SpanContext;
use crate::worker::Worker;

pub(super) struct CallServices<'a> {
    pub worker: &'a Rc<Worker>,
    pub plans: &'a Plans,
    /// `None` if the call was refused before it was routed.
    pub api: Option<&'a Arc<ApiPlan>>,
    pub hops: usize,
    pub limits: &'a RefCell<ChargedLimits>,
    pub places: &'a RefCell<Vec<Place>>,
    pub span: Option<SpanContext>,
    pub body: Cell<Unread>,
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

    fn call_outs(&self) -> Option<CallOuts> {
        let (worker, api) = (self.worker.clone(), self.api?.clone());
        Some(CallOuts { worker, api, hops: self.hops, span: self.span })
    }

    fn verifier(&self) -> Verifier<'_, Backends> {
        let Worker { token_cache, backends, .. } = &**self.worker;
        Verifier { key_sets: &self.plans.key_sets, cache: token_cache, http: backends }
    }
}

impl Services for CallServices<'_> {
    fn hold_limits(&self, charges: Vec<Charge>) -> Wait<'_, Result<(), Stop>> {
        Box::pin(self.count(charges))
    }

    fn enter(&self, counter: Counter, most: u32) -> bool {
        if let Some(fits) = self.places.borrow().iter().find_map(|own| own.fits(&counter, most)) {
            return fits;
        }
        let place = self.plans.in_progress.enter(counter, most);
        place.map(|place| self.places.borrow_mut().push(place)).is_some()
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

    fn call_out(&self, request: CallOut) -> Wait<'_, CallOutResult> {
        let call_outs =
            self.call_outs().ok_or_else(|| CallOutError::Failed("it has no Api".into()));
        Box::pin(async { call_outs?.send(request).await })
    }

    fn call_out_in_background(&self, request: CallOut) {
        if let Some(call_outs) = self.call_outs() {
            call_outs.send_in_background(request);
        }
    }

    fn read_body(&self, into: Buffer) -> Wait<'_, Result<Bytes, ReadError>> {
        let patience = self.api.map(|api| api.entry.timeout.duration()).unwrap_or_default();
        Box::pin(async move {
            let mut body = self.body.take();
            let read = body.read(into, patience).await;
            self.body.set(body);
            read
        })
    }

    fn test_secret(&self, id: &str, test: &dyn Fn(&[u8]) -> bool) -> Option<bool> {
        self.plans.secrets.get(id).map(|value| test(value.reveal()))
    }
}
