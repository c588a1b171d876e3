//! Posts the workers' spans to the collector. What it cannot keep up with is dropped, and counted.

use std::io::Write;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use bytes::Bytes;
use flate2::Compression;
use flate2::write::GzEncoder;
use http::HeaderValue;
use http::header::CONTENT_ENCODING;
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep, timeout_at};

use super::otlp;
use super::settings::{Sampler, TraceSettings};
use crate::memory::{Priority, Reservation};
use crate::telemetry::metrics::Metrics;
use crate::telemetry::receiver::Receiver;

/// The most that waits for the collector.
const QUEUE_BYTES: usize = 8 << 20;
/// A request goes at once when it is this large. Collectors take 4 MiB or more.
const REQUEST_BYTES: usize = 512 << 10;
/// Before the second attempt, and the third.
const PAUSES: [Duration; 2] = [Duration::from_secs(1), Duration::from_secs(2)];

struct Batch {
    spans: Vec<u8>,
    count: u64,
    _memory: Reservation,
}

/// Where workers hand in their spans. The exporter ends when the last of these is dropped.
#[derive(Clone)]
pub(crate) struct SpanSink {
    pub(super) sampler: Sampler,
    batches: mpsc::UnboundedSender<Batch>,
    metrics: Arc<Metrics>,
}

impl SpanSink {
    pub(super) fn send(&self, spans: &[u8], count: u64) {
        let Metrics { memory, queued_span_bytes, dropped_spans, .. } = &*self.metrics;
        let add = |queued: usize| Some(queued + spans.len()).filter(|sum| *sum <= QUEUE_BYTES);
        match memory.reserve(spans.len(), Priority::Optional) {
            Some(_memory) if queued_span_bytes.try_update(Relaxed, Relaxed, add).is_ok() => {
                self.batches.send(Batch { spans: spans.into(), count, _memory }).ok();
            }
            _ => _ = dropped_spans.fetch_add(count, Relaxed),
        }
    }
}

pub(crate) struct SpanExporter {
    batches: mpsc::UnboundedReceiver<Batch>,
    collector: Receiver,
    settings: TraceSettings,
    metrics: Arc<Metrics>,
}

impl SpanExporter {
    pub(crate) fn new(
        settings: TraceSettings,
        metrics: Arc<Metrics>,
    ) -> Result<(Self, SpanSink), String> {
        let TraceSettings { url, ca_file, timeout, sampler, .. } = &settings;
        let mut headers = settings.headers.clone();
        if settings.is_gzipped {
            headers.insert(CONTENT_ENCODING, HeaderValue::from_static("gzip"));
        }
        let collector = Receiver::with_headers(url.clone(), headers, ca_file.as_deref(), *timeout)?;
        let (sender, batches) = mpsc::unbounded_channel();
        let sink = SpanSink { sampler: *sampler, batches: sender, metrics: metrics.clone() };
        Ok((Self { batches, collector, settings, metrics }, sink))
    }

    pub(crate) async fn run(mut self) {
        let mut is_failing = false;
        while let Some(first) = self.batches.recv().await {
            let deadline = Instant::now() + self.settings.delay;
            let (mut bytes, mut batches) = (first.spans.len(), vec![first]);
            while bytes < REQUEST_BYTES
                && let Ok(Some(next)) = timeout_at(deadline, self.batches.recv()).await
            {
                bytes += next.spans.len();
                batches.push(next);
            }
            let sent = self.post(&batches).await;
            self.metrics.queued_span_bytes.fetch_sub(bytes, Relaxed);
            if sent.is_err() {
                let count = batches.iter().map(|batch| batch.count).sum();
                self.metrics.dropped_spans.fetch_add(count, Relaxed);
            }
            match (std::mem::replace(&mut is_failing, sent.is_err()), sent) {
                (false, Err(error)) => tracing::warn!(error, "cannot send spans; they are dropped"),
                (true, Ok(())) => tracing::info!("spans are sent again"),
                _ => {}
            }
        }
    }

    async fn post(&self, batches: &[Batch]) -> Result<(), String> {
        let lists = Vec::from_iter(batches.iter().map(|batch| &batch.spans[..]));
        let mut body = otlp::request(&self.settings.resource, &lists);
        if self.settings.is_gzipped {
            // This thread also accepts connections.
            let packed = tokio::task::spawn_blocking(move || gzip(&body)).await;
            body = packed.ok().flatten().ok_or("cannot compress them")?;
        }
        let (body, mut pauses) = (Bytes::from(body), PAUSES.into_iter());
        loop {
            let (error, may_pass) =
                match self.collector.post("application/x-protobuf", body.clone()).await {
                    Ok(status) if status.is_success() => return Ok(()),
                    Ok(status) => (
                        format!("the collector responded with {status}"),
                        matches!(status.as_u16(), 429 | 502..=504),
                    ),
                    Err(error) => (error, true),
                };
            sleep(pauses.next().filter(|_| may_pass && !self.batches.is_closed()).ok_or(error)?)
                .await;
        }
    }
}

fn gzip(plain: &[u8]) -> Option<Vec<u8>> {
    let mut encoder = GzEncoder::new(Vec::new(), Compression::fast());
    encoder.write_all(plain).and_then(|()| encoder.finish()).ok()
}
