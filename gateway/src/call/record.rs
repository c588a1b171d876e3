//! Step 6: settling a call. Its `Record` is dropped however the call ends, a hang-up included.

use std::cell::{Cell, RefCell};
use std::fmt::Display;
use std::net::IpAddr;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use bytes::Bytes;
use http::{HeaderName, Request, StatusCode, Uri};
use jiff::Timestamp;
use keygate_policy::CallState;
use keygate_snapshot::{Api, Context, Holder, Snapshot};

use super::client::Client;
use super::limits::ChargedLimits;
use super::metered;
use super::policies::Policies;
use super::services::CallServices;
use super::usage::CallUsage;
use crate::activity::OpenCall;
use crate::body::RequestBody;
use crate::memory::{self, Budget, Priority, Reservation};
use crate::plans::{ApiPlan, Plans};
use crate::refusal::Refusal;
use crate::telemetry::{ApiMetrics, CacheResult, Line, Outcome, mask_keys};
use crate::worker::Worker;

const IDS: [(&str, HeaderName); 2] = [
    ("requestId", HeaderName::from_static("x-request-id")),
    ("traceparent", HeaderName::from_static("traceparent")),
];

/// What becomes of one call. Metrics count the call when it gets its response's head. The log and usage get it at its end.
pub(super) struct Record {
    pub policies: Option<Box<Policies>>,
    pub limits: RefCell<ChargedLimits>,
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
    line: Option<Line>,
    _open: OpenCall,
}

impl Record {
    pub(super) fn start(client: &Client) -> Self {
        let time = Timestamp::now();
        let line = client.worker.log.as_ref().map(|log| log.begin(time));
        Self {
            policies: None,
            limits: RefCell::default(),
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
            line,
            _open: client.activity.open_call(),
        }
    }

    /// For a request whose head could not be read.
    pub(super) fn of_unreadable(client: &Client) -> Self {
        let mut record = Self::start(client);
        if let Some(line) = &mut record.line {
            line.text("client", &client.peer_text);
        }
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
        let (limits, body) = (&self.limits, Default::default());
        Some((state, CallServices { worker, plans, api, hops, limits, places, body }))
    }

    /// The query is left out, since keys and other secrets travel there.
    pub(super) fn describe<B>(
        &mut self,
        request: &Request<B>,
        uri: &Uri,
        client: &Client,
        caller: Option<IpAddr>,
        snapshot: Option<&Snapshot>,
    ) {
        let Some(line) = &mut self.line else { return };
        match caller == Some(client.peer) {
            true => line.text("client", &client.peer_text),
            false => line.field("client", &caller),
        }
        line.untrusted("method", request.method().as_str().as_bytes(), snapshot);
        let host = uri.authority().map(|host| host.host().as_bytes());
        let host = host.or_else(|| Some(request.headers().get(http::header::HOST)?.as_bytes()));
        line.untrusted("host", host.unwrap_or_default(), snapshot);
        line.untrusted("path", uri.path().as_bytes(), snapshot);
        for (field, header) in &IDS {
            if let Some(id) = request.headers().get(header).filter(|id| id.len() <= 256) {
                line.untrusted(field, id.as_bytes(), snapshot);
            }
        }
        line.field("revision", &snapshot.map_or(0, Snapshot::revision));
    }

    pub(super) fn routed(&mut self, api: &Arc<ApiPlan>) {
        self.api = Some(api.clone());
        if let Some(line) = &mut self.line {
            line.text("api", api.entry.name.as_str());
        }
    }

    pub(super) fn identified(&mut self, holder: Option<Holder>) {
        if let Some((line, holder)) = self.line.as_mut().zip(holder) {
            line.text("subscription", holder.subscription.name.as_str());
            line.text("keySlot", holder.slot.as_str());
            if !holder.subscription.owner.is_empty() {
                line.text("owner", &holder.subscription.owner);
            }
        }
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
        let Some(line) = &mut self.line else { return };
        if let Some(product) = context.product {
            line.text("product", product.definition.name.as_str());
        }
        if let Some((api, operation)) = self.api.as_ref().zip(operation) {
            line.text("operation", api.entry.operations[operation].name.as_str());
        }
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

    /// `backend` is empty for the Api's own. `attempts` is `None` where there can be only one.
    pub(super) fn sent_to(&mut self, backend: &str, attempts: Option<u8>) {
        let Some(line) = &mut self.line else { return };
        if !backend.is_empty() {
            line.text("backend", backend);
        }
        attempts.iter().for_each(|attempts| line.field("attempts", attempts));
    }

    pub(super) fn met_cache(&mut self, result: CacheResult) {
        self.metrics().count_cache(result);
        self.line.iter_mut().for_each(|line| line.text("cache", result.as_str()));
    }

    pub(super) fn responded(&mut self, status: StatusCode) {
        self.count(Outcome::Admitted, status.as_u16(), Some(status));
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
        self.count(outcome, status.as_u16(), (!has_left).then(|| refusal.status()));
        self.cut_short(refusal.reason());
        match refusal {
            Refusal::PolicyError(why) => {
                tracing::debug!(why, "a policy failed");
                self.explain(why);
            }
            Refusal::Policy(refused) => refused.cause.iter().for_each(|why| self.explain(why)),
            _ => {}
        }
    }

    /// Sets the log line's `error`. The text must quote nothing from the call.
    pub(super) fn explain(&mut self, error: &dyn Display) {
        self.line.iter_mut().for_each(|line| line.field("error", &format_args!("{error}")));
    }

    pub(super) fn on_error_failed(&mut self, why: &str) {
        tracing::debug!(why, "an onError policy failed");
        self.line.iter_mut().for_each(|line| line.text("onErrorFailed", why));
    }

    pub(super) fn memory(&self) -> &'static Budget {
        self.worker.shared.current.metrics.memory
    }

    fn metrics(&self) -> &ApiMetrics {
        self.api.as_ref().map_or(&self.worker.shared.current.metrics.unrouted, |api| &api.metrics)
    }

    /// `charged_as` is the status that costs go by.
    fn count(&mut self, outcome: Outcome, status: u16, charged_as: Option<StatusCode>) {
        self.has_response = true;
        let in_product = self.api.as_ref().zip(self.product).and_then(|(api, p)| api.metrics_in(p));
        in_product.unwrap_or(&self.metrics().calls).count(outcome, status, self.started.elapsed());
        if let Some(usage) = &mut self.usage {
            usage.responded(outcome, charged_as.map_or(status, |status| status.as_u16()));
            if let Some(quota) = self.limits.get_mut().spent_quota_of_caller() {
                usage.spent_quota(quota.left);
            }
        }
        if let Some(line) = &mut self.line {
            line.field("status", &status);
            line.text("outcome", outcome.as_str());
        }
        let Some(mut policies) = self.policies.take() else { return };
        self.log_fields(&mut policies);
        if policies.is_needed_at_end() {
            policies.progress.status = charged_as;
            policies.state.begin_settling(charged_as);
            policies.settle(self.limits.get_mut(), &self.worker.counters, None);
            self.policies = Some(policies);
        }
    }

    fn log_fields(&mut self, Policies { state, key, .. }: &mut Policies) {
        let Some(line) = self.line.as_mut().filter(|_| !state.log_fields.is_empty()) else {
            return;
        };
        let mut fields = std::mem::take(&mut state.log_fields);
        if let Some(config) = &*self.worker.shared.current.config.load() {
            fields
                .values_mut()
                .for_each(|value| mask_keys(value, key.as_deref(), &config.snapshot));
            line.field("fields", &fields);
        }
    }

    /// Settles what only the call's end can tell, and reports its tokens.
    fn finish_policies(&mut self, mut policies: Box<Policies>) {
        policies.progress.has_backend_failed = self.has_backend_failed();
        let bytes = self.uploaded() + self.bytes as u64;
        policies.settle(self.limits.get_mut(), &self.worker.counters, Some(bytes));
        if let Some((line, why)) = self.line.as_mut().zip(policies.state.cost_failure.as_ref()) {
            line.text("costFailed", why);
        }
        let Some(mut tokens) = policies.state.tokens_to_report(policies.progress) else { return };
        self.usage.iter_mut().for_each(|usage| usage.used(&tokens));
        // A caller chooses the model's name.
        let (mut model, config) =
            (std::mem::take(&mut tokens.model).into(), self.worker.shared.current.config.load());
        if let Some(config) = &*config {
            mask_keys(&mut model, policies.key.as_deref(), &config.snapshot);
            tokens.model = model.as_str().unwrap_or_default().into();
        }
        self.metrics().tokens.count(&tokens, policies.progress.status.is_some());
        self.line.iter_mut().for_each(|line| line.field("tokens", &tokens));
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
        if let Some((mut line, log)) = self.line.take().zip(self.worker.log.as_ref()) {
            if let Some(reason) = self.reason {
                line.text("reason", reason);
            }
            line.field("bytes", &self.bytes);
            line.field("durationMs", &(self.started.elapsed().as_micros() as f64 / 1000.0));
            log.write(line);
        }
    }
}
