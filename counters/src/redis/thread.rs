//! The thread that talks to Redis. It connects again after any failure.

use std::convert::Infallible;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use redis::RedisResult;
use tokio::sync::{Notify, oneshot};
use tokio_util::sync::CancellationToken;

use super::connect::{self, SentinelClient};
use super::epoch::Epochs;
use super::exchange::Exchange;
use super::link::Link;
use super::session::{HEARTBEAT, Session};
use super::settings::Address;

/// How long a pod that stops tries to make its last report.
const LAST_REPORT_TIMEOUT: Duration = Duration::from_secs(3);

/// Dropping this ends the thread at once.
pub struct LinkThread {
    stop: CancellationToken,
    /// Closed by whichever side ends first.
    alive: oneshot::Receiver<Infallible>,
}

impl LinkThread {
    pub(crate) fn start(link: Arc<Link>) -> io::Result<Self> {
        let (stop, (mut ended, alive)) = (CancellationToken::new(), oneshot::channel());
        let (stopping, (started, starting)) = (stop.clone(), std::sync::mpsc::channel());
        std::thread::Builder::new().name("redis".into()).spawn(move || {
            let runtime = match tokio::runtime::Builder::new_current_thread().enable_all().build() {
                Ok(runtime) => runtime,
                Err(error) => return drop(started.send(error)),
            };
            drop(started);
            runtime.block_on(async {
                tokio::select! {
                    biased;
                    () = ended.closed() => {}
                    () = Connector::default().keep_connected(&link, &stopping) => {}
                }
            });
            link.close();
            // A name lookup may hang, and nothing waits for it any more.
            runtime.shutdown_background();
        })?;
        starting.recv().map_or(Ok(Self { stop, alive }), Err)
    }

    /// Gives back this pod's blocks and reports what Redis may lack, if Redis can be reached.
    pub async fn stop(self) {
        self.stop.cancel();
        tokio::time::timeout(LAST_REPORT_TIMEOUT, self.alive).await.ok();
    }
}

/// What is kept from one connection to the next.
#[derive(Default)]
struct Connector {
    sentinels: SentinelClient,
    cluster_nodes: Vec<Address>,
    epochs: Epochs,
}

impl Connector {
    async fn keep_connected(mut self, link: &Link, stop: &CancellationToken) {
        loop {
            let is_last_attempt = stop.is_cancelled();
            let Err(error) = self.run_session(link, stop).await else { return };
            link.close();
            link.health.failed(&error);
            if is_last_attempt {
                return;
            }
            stop.run_until_cancelled(tokio::time::sleep(HEARTBEAT)).await;
        }
    }

    async fn run_session(&mut self, link: &Link, stop: &CancellationToken) -> RedisResult<()> {
        let settings = &link.settings;
        let master = match &settings.sentinels {
            Some(sentinels) => Some(self.sentinels.master(settings, sentinels).await?),
            None => None,
        };
        let server = master.clone().map_or_else(|| settings.server.clone(), |at| settings.at(at));
        let connection = &connect::open(settings, server, &mut self.cluster_nodes).await?;
        let exchange =
            Exchange { link, connection, epochs: &self.epochs, suspects_loss: Notify::new() };
        tokio::select! {
            ended = Session(exchange).run(stop) => ended,
            error = self.sentinels.new_master(settings, master) => Err(error),
        }
    }
}
