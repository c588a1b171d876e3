//! Step 6: settling a call. Its `Record` is dropped however the call ends, a hang-up included.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use bytes::Bytes;
use http::StatusCode;
use jiff::Timestamp;
use keygate_policy::CallState;
use keygate_snapshot::{Api, Context, Holder};

use super::client::Client;
use super::limits::ChargedLimits;
use super::metered;
use super::policies::Policies;
use super::report::Report;
use super::services::CallServices;
use super::usage::CallUsage;
use crate::activity::OpenCall;
use crate::body::RequestBody;
use crate::memory::{self, Budget, Priority, Reservation};
use crate::plans::{ApiPlan, Plans};
use crate::refusal::Refusal;
use crate::telemetry::{ApiMetrics, CacheResult, Outcome};
use crate::worker::Worker;

/// What becomes of one call. Metrics count the call when it gets its response's head. The log and usage get it at its end.
pub(super) struct Record {
    pub policies: Option<Box<Policies>>,
    pub limits: RefCell<ChargedLimits>,
    pub report: Report,
    worker: Rc<Worker>,
    started: Instant,
    time: i64,
    api: Option<Arc<ApiPlan>>,
    product: Option<usize>,
    /// If usage is recorded, and the call is a subscription's.
    usage: Option<Box<CallUsage>>,
    /// The bytes of the request's body so far, if anything counts them.
    uploaded: Option<Rc<Cell<u64>>>,
    has_api_slot: bool,
    _memory: Option<Reservation>,
    has_response: bool,
    reason: Option<&'static str>,
    bytes: usize,
    _open: OpenCall,
}

impl Record {
    pub(super) fn start(client: &Client) -> Self {
        let time = Timestamp::now();
        Self {
            policies: None,
            limits: RefCell::default(),
            report: Report::start(&client.worker, time),
            worker: client.worker.clone(),
            started: Instant::now(),
            time: time.as_millisecond(),
            api: None,
            product: None,
            usage: None,
            uploaded: None,
            has_api_slot: false,
            _memory: None,
            has_response: false,
            reason: None,
            bytes: 0,
            _open: client.activity.open_call(),
        }
    }

    /// For a request whose head could not be read.
    pub(super) fn of_unreadable(client: &Client) -> Self {
        let mut record = Self::start(client);
        record.report.describe_unreadable(client);
        record
    }

    pub(super) fn started(&self) -> Instant {
        self.started
    }

    /// When the call started, in Unix milliseconds.
    pub(super) fn time(&self) -> i64 {
        self.time
    }

    /// The call's Api, once the call has been routed.
    pub(super) fn api(&self) -> Option<&ApiPlan> {
        self.api.as_deref()
    }

    /// The body of a refusal, in the shape that the Api's callers read.
    pub(super) fn body_of(&self, refusal: &Refusal) -> Bytes {
        match self.api().and_then(|api| api.entry.llm) {
            Some(llm) => llm
                .format
                .error_body(refusal.status().as_u16(), refusal.public_reason(), &refusal.message())
                .into(),
            None => refusal.body(),
        }
    }

    /// All that running policies needs. `None` if the call has no policies.
    pub(super) fn for_policies<'a>(
        &'a mut self,
        plans: &'a Plans,
        hops: usize,
    ) -> Option<(&'a mut CallState, CallServices<'a>)> {
        let (worker, api) = (&self.worker, self.api.as_ref());
        let Policies { state, places, .. } = &mut **self.policies.as_mut()?;
        let (limits, span, body) = (&self.limits, self.report.span(), Default::default());
        Some((state, CallServices { worker, plans, api, hops, limits, places, span, body }))
    }

    pub(super) fn routed(&mut self, api: &Arc<ApiPlan>) {
        self.api = Some(api.clone());
        self.report.routed(&api.entry);
    }

    /// Makes the call count in the usage of `holder`, or of nobody.
    pub(super) fn bill(&mut self, holder: Option<Holder>, api: &Api) {
        let holder = holder.filter(|_| self.worker.tallies.is_some());
        self.usage = holder.map(|holder| CallUsage::new(holder, api, self.time));
    }

    /// Counts the request's bytes, if usage or a limit needs them.
    pub(super) fn meter_upload(&mut self, body: &mut RequestBody, has_byte_limit: bool) {
        if has_byte_limit || self.usage.is_some() {
            self.uploaded = metered::count_bytes(body);
        }
    }

    fn uploaded(&self) -> u64 {
        self.uploaded.as_deref().map_or(0, Cell::get)
    }

    /// The response has been streaming for a while.
    pub(super) fn streams(&mut self) {
        if let Some((usage, tallies)) = self.usage.as_mut().zip(self.worker.tallies.as_ref()) {
            usage.note_key_use(tallies, self.started.elapsed());
        }
    }

    /// The access decision has admitted the call. A policy may still refuse it.
    pub(super) fn admitted(&mut self, operation: Option<usize>, context: Context) {
        self.product = context.product.map(|product| product.index);
        if let Some(holder) = context.holder {
            self.worker.shared.current.metrics.count_key(&holder.subscription.name, holder.slot);
        }
        self.api.iter().for_each(|api| self.report.admitted(&api.entry, operation, context));
    }

    /// Counts the call among its Api's calls in progress, so that one slow backend cannot pile them up,
    /// and reserves its memory. The request's head is held twice: as it came, and as it is sent.
    pub(super) fn acquire_api_slot(&mut self, most: u64, head_bytes: usize) -> Result<(), Refusal> {
        let Some(api) = &self.api else { return Ok(()) };
        self.has_api_slot = true;
        if api.metrics.in_progress.fetch_add(1, Relaxed) >= most {
            return Err(Refusal::ApiBusy);
        }
        let memory = self.memory().reserve(memory::CALL + 2 * head_bytes, Priority::Call);
        self._memory = Some(memory.ok_or(Refusal::MemoryFull)?);
        Ok(())
    }

    pub(super) fn met_cache(&mut self, result: CacheResult) {
        self.metrics().count_cache(result);
        self.report.met_cache(result);
    }

    pub(super) fn responded(&mut self, status: StatusCode) {
        self.count(Outcome::Admitted, status, Some(status));
    }

    pub(super) fn refund_unless_charged(&mut self, refusal: &Refusal) {
        let limits = self.limits.get_mut();
        if limits.is_only_held() || !refusal.is_charged() {
            limits.refund(&self.worker.counters);
        }
    }

    /// The call gets the gateway's own error response. `onError` may have given that another `status`.
    pub(super) fn refused(&mut self, refusal: &Refusal, status: StatusCode) {
        let outcome = if refusal.is_failure() { Outcome::Failed } else { Outcome::Refused };
        let has_left = matches!(refusal, Refusal::ClientLeft);
        self.count(outcome, status, (!has_left).then(|| refusal.status()));
        self.cut_short(refusal.reason());
        match refusal {
            Refusal::PolicyError(why) => {
                tracing::debug!(why, "a policy failed");
                self.report.explain(why);
            }
            Refusal::NeedsProxy(why) => self.report.explain(why),
            Refusal::OtherApi(api) => self.report.explain(&format_args!("the path is Api {api}'s")),
            Refusal::BadCheck(remedy) => self.report.explain(remedy),
            Refusal::Policy(own) => own.cause.iter().for_each(|why| self.report.explain(why)),
            _ => {}
        }
    }

    pub(super) fn memory(&self) -> &'static Budget {
        self.worker.shared.current.metrics.memory
    }

    fn metrics(&self) -> &ApiMetrics {
        self.api.as_ref().map_or(&self.worker.shared.current.metrics.unrouted, |api| &api.metrics)
    }

    /// `charged_as` is the status that costs go by.
    fn count(&mut self, outcome: Outcome, status: StatusCode, charged_as: Option<StatusCode>) {
        self.has_response = true;
        let in_product = self.api.as_ref().zip(self.product).and_then(|(api, p)| api.metrics_in(p));
        in_product.unwrap_or(&self.metrics().calls).count(
            outcome,
            status.as_u16(),
            self.started.elapsed(),
        );
        if let Some(usage) = &mut self.usage {
            usage.responded(outcome, charged_as.unwrap_or(status).as_u16());
            if let Some(quota) = self.limits.get_mut().spent_quota_of_caller() {
                usage.spent_quota(quota.left);
            }
        }
        self.report.responded(outcome, status);
        let Some(mut policies) = self.policies.take() else { return };
        self.report.log_fields(&mut policies, &self.worker);
        if policies.is_needed_at_end() {
            policies.progress.status = charged_as;
            policies.state.begin_settling(charged_as);
            policies.settle(self.limits.get_mut(), &self.worker.counters, None);
            self.policies = Some(policies);
        }
    }

    /// Settles what only the call's end can tell, and reports its tokens.
    fn finish_policies(&mut self, mut policies: Box<Policies>) {
        policies.progress.has_backend_failed = self.has_backend_failed();
        let bytes = self.uploaded() + self.bytes as u64;
        policies.settle(self.limits.get_mut(), &self.worker.counters, Some(bytes));
        policies.state.cost_failure.iter().for_each(|why| self.report.cost_failed(why));
        let Some(mut tokens) = policies.state.tokens_to_report(policies.progress) else { return };
        self.usage.iter_mut().for_each(|usage| usage.used(&tokens));
        // A caller chooses the model's name.
        tokens.model = policies.masked(&tokens.model, &self.worker);
        self.metrics().tokens.count(&tokens, policies.progress.status.is_some());
        self.report.used(&tokens, &policies, &self.worker);
    }

    fn has_backend_failed(&self) -> bool {
        self.reason.is_some_and(|reason| reason.starts_with("backend_"))
    }

    pub(super) fn sent(&mut self, bytes: usize) {
        self.bytes += bytes;
    }

    pub(super) fn cut_short(&mut self, reason: &'static str) {
        if self.reason.is_none() {
            self.reason = Some(reason);
            self.metrics().count_refusal(reason);
        }
    }
}

impl Drop for Record {
    fn drop(&mut self) {
        if !self.has_response {
            self.refund_unless_charged(&Refusal::ClientLeft);
            self.refused(&Refusal::ClientLeft, Refusal::ClientLeft.status());
        }
        if let Some(policies) = self.policies.take() {
            self.finish_policies(policies);
        }
        if let Some((mut usage, tallies)) = self.usage.take().zip(self.worker.tallies.as_ref()) {
            if self.has_backend_failed() {
                usage.broke_off();
            }
            usage.end(tallies, self.started.elapsed(), [self.uploaded(), self.bytes as u64]);
        }
        if let Some(api) = self.api.as_ref().filter(|_| self.has_api_slot) {
            api.metrics.in_progress.fetch_sub(1, Relaxed);
        }
        self.report.end(&self.worker, self.reason, self.bytes, || self.started.elapsed());
    }
}
