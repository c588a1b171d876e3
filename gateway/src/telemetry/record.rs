use std::net::IpAddr;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use http::{HeaderName, Request, StatusCode};
use jiff::Timestamp;
use keygate_snapshot::{Context, Holder, Snapshot};

use super::access_log::Line;
use super::metrics::{ApiMetrics, Outcome};
use crate::call::{Client, Refusal};
use crate::config::ApiPlan;
use crate::listener::OpenCall;
use crate::worker::Worker;

const IDS: [(&str, HeaderName); 2] = [
    ("requestId", HeaderName::from_static("x-request-id")),
    ("traceparent", HeaderName::from_static("traceparent")),
];

/// What becomes of one call. It is counted when it is answered, and logged when it is dropped.
pub(crate) struct Record {
    worker: Rc<Worker>,
    started: Instant,
    time: i64,
    api: Option<Arc<ApiPlan>>,
    product: Option<usize>,
    has_turn: bool,
    is_answered: bool,
    reason: Option<&'static str>,
    bytes: usize,
    line: Option<Line>,
    _open: OpenCall,
}

impl Record {
    pub(crate) fn start(client: &Client) -> Self {
        let time = Timestamp::now();
        let mut line = client.worker.log.as_ref().map(|_| Line::new());
        if let Some(line) = &mut line {
            line.field("time", &format_args!("{time:.3}"));
        }
        Self {
            worker: client.worker.clone(),
            started: Instant::now(),
            time: time.as_millisecond(),
            api: None,
            product: None,
            has_turn: false,
            is_answered: false,
            reason: None,
            bytes: 0,
            line,
            _open: client.activity.open_call(),
        }
    }

    /// All there is to say of a request whose head could not be read.
    pub(crate) fn unreadable(client: &Client, refusal: &Refusal) {
        let mut record = Self::start(client);
        if let Some(line) = &mut record.line {
            line.field("client", &client.peer);
        }
        record.refused(refusal);
    }

    pub(crate) fn started(&self) -> Instant {
        self.started
    }

    /// When it started, in Unix milliseconds.
    pub(crate) fn time(&self) -> i64 {
        self.time
    }

    /// The query is left out, since keys and other secrets travel there.
    pub(crate) fn describe<B>(
        &mut self,
        request: &Request<B>,
        client: Option<IpAddr>,
        snapshot: Option<&Snapshot>,
    ) {
        let Some(line) = &mut self.line else { return };
        line.field("client", &client);
        line.untrusted("method", request.method().as_str().as_bytes(), snapshot);
        let host = request.uri().authority().map(|host| host.host().as_bytes());
        let host = host.or_else(|| Some(request.headers().get(http::header::HOST)?.as_bytes()));
        line.untrusted("host", host.unwrap_or_default(), snapshot);
        line.untrusted("path", request.uri().path().as_bytes(), snapshot);
        for (field, header) in &IDS {
            if let Some(id) = request.headers().get(header).filter(|id| id.len() <= 256) {
                line.untrusted(field, id.as_bytes(), snapshot);
            }
        }
        line.field("revision", &snapshot.map_or(0, Snapshot::revision));
    }

    pub(crate) fn routed(&mut self, api: &Arc<ApiPlan>) {
        self.api = Some(api.clone());
        if let Some(line) = &mut self.line {
            line.field("api", &api.entry.name);
        }
    }

    pub(crate) fn identified(&mut self, holder: Option<Holder>) {
        if let Some((line, holder)) = self.line.as_mut().zip(holder) {
            line.field("subscription", &holder.subscription.name);
            line.field("keySlot", holder.slot.as_str());
            if !holder.subscription.owner.is_empty() {
                line.field("owner", &holder.subscription.owner);
            }
        }
    }

    /// The access decision has let it in. A policy may still refuse it.
    pub(crate) fn admitted(&mut self, operation: Option<usize>, context: Context) {
        self.product = context.product.map(|product| product.index);
        if let Some(holder) = context.holder {
            self.worker.shared.current.metrics.count_key(&holder.subscription.name, holder.slot);
        }
        let Some(line) = &mut self.line else { return };
        if let Some(product) = context.product {
            line.field("product", &product.entry.name);
        }
        if let Some((api, operation)) = self.api.as_ref().zip(operation) {
            line.field("operation", &api.entry.operations[operation].name);
        }
    }

    /// Counts it among its Api's calls in progress, which one slow backend must not let pile up.
    pub(crate) fn take_turn(&mut self, most: u64) -> Result<(), Refusal> {
        let Some(api) = &self.api else { return Ok(()) };
        self.has_turn = true;
        if api.metrics.in_progress.fetch_add(1, Relaxed) < most {
            Ok(())
        } else {
            Err(Refusal::ApiBusy)
        }
    }

    pub(crate) fn answered(&mut self, status: StatusCode) {
        self.count(Outcome::Admitted, status.as_u16());
    }

    /// It gets the gateway's own answer.
    pub(crate) fn refused(&mut self, refusal: &Refusal) {
        let outcome = match refusal {
            Refusal::Backend(_) | Refusal::BackendTimeout | Refusal::ClientLeft => Outcome::Failed,
            _ => Outcome::Refused,
        };
        self.count(outcome, refusal.status().as_u16());
        self.cut_short(refusal.reason());
    }

    fn metrics(&self) -> &ApiMetrics {
        self.api.as_ref().map_or(&self.worker.shared.current.metrics.unrouted, |api| &api.metrics)
    }

    fn count(&mut self, outcome: Outcome, status: u16) {
        self.is_answered = true;
        let in_product = self.api.as_ref().zip(self.product).and_then(|(api, p)| api.metrics_in(p));
        in_product.unwrap_or(&self.metrics().calls).count(outcome, status, self.started.elapsed());
        if let Some(line) = &mut self.line {
            line.field("status", &status);
            line.field("outcome", outcome.as_str());
        }
    }

    pub(crate) fn sent(&mut self, bytes: usize) {
        self.bytes += bytes;
    }

    pub(crate) fn cut_short(&mut self, reason: &'static str) {
        if self.reason.is_none() {
            self.reason = Some(reason);
            self.metrics().count_refusal(reason);
        }
    }
}

impl Drop for Record {
    fn drop(&mut self) {
        if !self.is_answered {
            self.refused(&Refusal::ClientLeft);
        }
        if let Some(api) = self.api.as_ref().filter(|_| self.has_turn) {
            api.metrics.in_progress.fetch_sub(1, Relaxed);
        }
        if let Some((mut line, log)) = self.line.take().zip(self.worker.log.as_ref()) {
            if let Some(reason) = self.reason {
                line.field("reason", reason);
            }
            line.field("bytes", &self.bytes);
            line.field("durationMs", &(self.started.elapsed().as_micros() as f64 / 1000.0));
            log.write(line);
        }
    }
}
