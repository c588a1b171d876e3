//! Posts usage as batches of CloudEvents.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use http::StatusCode;
use keygate_counters::usage::{Outbox, Sent};
use tokio_util::sync::CancellationToken;

use super::metrics::Metrics;
use super::receiver::Receiver;

const CONTENT_TYPE: &str = "application/cloudevents-batch+json";
/// Between the last attempts of a pod that stops.
const LAST_PAUSE: Duration = Duration::from_secs(1);

pub(crate) struct UsageEvents {
    pub outbox: Outbox,
    pub receiver: Receiver,
    pub interval: Duration,
    pub metrics: Arc<Metrics>,
}

impl UsageEvents {
    /// Runs until `ended` is cancelled, and then until all is sent.
    pub(crate) async fn run(mut self, ended: CancellationToken) {
        let mut is_failing = false;
        loop {
            let pause = tokio::time::sleep(self.interval);
            let is_last = ended.run_until_cancelled(pause).await.is_none();
            let sent = self.send_all().await;
            match (&sent, std::mem::replace(&mut is_failing, sent.is_err())) {
                (Ok(()), _) if is_last => return,
                (Ok(()), true) => tracing::info!("usage events are sent again"),
                (Err(_), _) if is_last => tokio::time::sleep(LAST_PAUSE).await,
                (Err(error), false) => {
                    tracing::warn!(
                        error,
                        "cannot send usage events; they are kept until that works"
                    );
                }
                _ => {}
            }
        }
    }

    async fn send_all(&mut self) -> Result<(), String> {
        loop {
            let has_the_latest = self.outbox.refill();
            while let Some(batch) = self.outbox.batch() {
                let status = self.receiver.post(CONTENT_TYPE, batch.into()).await;
                let sent = match status {
                    Ok(status) if status.is_success() => Sent::Accepted,
                    Ok(StatusCode::PAYLOAD_TOO_LARGE) => Sent::TooLarge,
                    _ => Sent::Failed,
                };
                if !self.outbox.note(sent) {
                    self.metrics.usage_event_failures.fetch_add(1, Relaxed);
                    return Err(format!("the receiver responded with {}", status?));
                }
            }
            if has_the_latest {
                return Ok(());
            }
        }
    }
}
