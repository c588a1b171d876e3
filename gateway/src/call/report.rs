//! What is told of one call: its line in the access log, and its span if it is sampled.

use std::fmt::Display;
use std::time::Duration;

use http::{HeaderName, Request, StatusCode, Uri};
use jiff::Timestamp;
use keygate_llm::Tokens;
use keygate_snapshot::current::ApiEntry;
use keygate_snapshot::{Context, Holder, Snapshot};

use super::client::{Caller, Client};
use super::policies::Policies;
use super::spans::ServerSpan;
use crate::telemetry::{CacheResult, Line, Outcome, SpanContext, TRACEPARENT, mask_keys};
use crate::worker::Worker;

const IDS: [(&str, HeaderName); 2] =
    [("requestId", HeaderName::from_static("x-request-id")), ("traceparent", TRACEPARENT)];

pub(super) struct Report {
    line: Option<Line>,
    trace: Option<Box<ServerSpan>>,
}

impl Report {
    pub(super) fn start(worker: &Worker, time: Timestamp) -> Self {
        Self { line: worker.log.as_ref().map(|log| log.begin(time)), trace: None }
    }

    /// Sets a field of the line, and an attribute of the span.
    #[inline]
    fn text(&mut self, field: &str, attribute: &str, text: &str) {
        self.line.iter_mut().for_each(|line| line.text(field, text));
        self.trace.iter_mut().for_each(|trace| trace.span.text(attribute, text));
    }

    /// The parent of the call's attempts and call-outs, if it is sampled.
    pub(super) fn span(&self) -> Option<SpanContext> {
        Some(self.trace.as_ref()?.span.context)
    }

    /// For a request whose head could not be read.
    pub(super) fn describe_unreadable(&mut self, client: &Client) {
        self.line.iter_mut().for_each(|line| line.text("client", &client.peer_text));
    }

    /// The query is left out, since keys and other secrets travel there.
    pub(super) fn describe(
        &mut self,
        (request, uri): (&mut Request<()>, &Uri),
        (client, caller): (&Client, Caller),
        snapshot: Option<&Snapshot>,
    ) {
        if let Some(line) = &mut self.line {
            match caller.address.is_some() && caller.address == client.peer {
                true => line.text("client", &client.peer_text),
                false => line.field("client", &caller.address),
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
        if let Some(tracer) = &client.worker.tracer {
            self.trace = ServerSpan::start(tracer, (request, uri), (client, caller), snapshot);
            if let Some((span, line)) = self.span().zip(self.line.as_mut()) {
                line.text("traceId", &span.trace_id());
            }
        }
        if let Some(asked) = client.asked() {
            self.text("authz", "keygate.authz", asked.asker.name());
        }
    }

    pub(super) fn routed(&mut self, api: &ApiEntry) {
        self.text("api", "keygate.api", api.name.as_str());
        self.trace.iter_mut().for_each(|trace| trace.routed(api, None));
    }

    /// The owner stays out of the span, since it is often a person's address.
    pub(super) fn identified(&mut self, holder: Option<Holder>) {
        let Some(Holder { subscription, slot, .. }) = holder else { return };
        self.text("subscription", "keygate.subscription", subscription.name.as_str());
        self.text("keySlot", "keygate.key_slot", slot.as_str());
        if let Some(line) = self.line.as_mut().filter(|_| !subscription.owner.is_empty()) {
            line.text("owner", &subscription.owner);
        }
    }

    pub(super) fn admitted(&mut self, api: &ApiEntry, operation: Option<usize>, context: Context) {
        if let Some(product) = context.product {
            self.text("product", "keygate.product", product.definition.name.as_str());
        }
        if let Some(at) = operation {
            self.text("operation", "keygate.operation", &api.operations[at].name);
            self.trace.iter_mut().for_each(|trace| trace.routed(api, operation));
        }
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
        self.text("cache", "keygate.cache", result.as_str());
    }

    pub(super) fn responded(&mut self, outcome: Outcome, status: StatusCode) {
        self.line.iter_mut().for_each(|line| line.field("status", &status.as_u16()));
        self.trace.iter_mut().for_each(|trace| trace.responded(status));
        self.text("outcome", "keygate.outcome", outcome.as_str());
    }

    /// Sets the log line's `error`. The text must quote nothing from the call.
    pub(super) fn explain(&mut self, error: &dyn Display) {
        self.line.iter_mut().for_each(|line| line.field("error", &format_args!("{error}")));
    }

    pub(super) fn on_error_failed(&mut self, why: &str) {
        tracing::debug!(why, "an onError policy failed");
        self.line.iter_mut().for_each(|line| line.text("onErrorFailed", why));
    }

    pub(super) fn cost_failed(&mut self, why: &str) {
        self.line.iter_mut().for_each(|line| line.text("costFailed", why));
    }

    pub(super) fn log_fields(
        &mut self,
        Policies { state, key, .. }: &mut Policies,
        worker: &Worker,
    ) {
        let Some(line) = self.line.as_mut().filter(|_| !state.log_fields.is_empty()) else {
            return;
        };
        let mut fields = std::mem::take(&mut state.log_fields);
        if let Some(config) = &*worker.shared.current.config.load() {
            fields
                .values_mut()
                .for_each(|value| mask_keys(value, key.as_deref(), &config.snapshot));
            line.field("fields", &fields);
        }
    }

    /// The model's name in `tokens` has been masked.
    pub(super) fn used(&mut self, tokens: &Tokens, policies: &Policies, worker: &Worker) {
        self.line.iter_mut().for_each(|line| line.field("tokens", tokens));
        let llm = policies.state.facts.api.as_ref().and_then(|api| api.llm);
        if let (Some(trace), Some(llm), Some(request)) =
            (&mut self.trace, llm, policies.state.sent_to_llm())
        {
            let model = policies.masked(&request.most.model, worker);
            trace.used(llm.format, (request.endpoint, &model), tokens);
        }
    }

    /// `reason` is why the call was refused or cut short, and `bytes` are those of the response's body.
    pub(super) fn end(
        &mut self,
        worker: &Worker,
        reason: Option<&'static str>,
        bytes: usize,
        lasted: impl FnOnce() -> Duration,
    ) {
        reason.into_iter().for_each(|reason| self.text("reason", "keygate.reason", reason));
        if let Some((mut line, log)) = self.line.take().zip(worker.log.as_ref()) {
            line.field("bytes", &bytes);
            line.field("durationMs", &(lasted().as_micros() as f64 / 1000.0));
            log.write(line);
        }
        if let Some((trace, tracer)) = self.trace.take().zip(worker.tracer.as_ref()) {
            trace.end(tracer, reason);
        }
    }
}
