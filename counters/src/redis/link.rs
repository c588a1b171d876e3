//! A worker's link to Redis. A heartbeat checks the connection, so that calls never wait on a Redis
//! that is known to be down.

use std::convert::Infallible;
use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, Instant};

use redis::RedisResult;
use tokio::sync::{Notify, oneshot, watch};
use tokio::task::spawn_local;

use super::batch::{Batch, PendingCall};
use super::connect::{self, SentinelClient, with_timeout};
use super::scripts::Connection;
use super::settings::Address;
use super::shared::Shared;
use crate::receipt::{Charge, Receipt, Usage};

const HEARTBEAT: Duration = Duration::from_millis(500);

enum State {
    Connecting,
    Up(Rc<Batch>),
    Down,
}

pub(crate) struct Link {
    shared: Arc<Shared>,
    state: watch::Sender<State>,
    report_requested: Notify,
}

impl Link {
    pub(crate) fn start(shared: Arc<Shared>) -> Rc<Self> {
        shared.health.unconnected();
        let link = Rc::new(Self {
            shared,
            state: watch::Sender::new(State::Connecting),
            report_requested: Notify::new(),
        });
        spawn_local(link.clone().maintain());
        link
    }

    pub(crate) fn is_required(&self) -> bool {
        self.shared.required
    }

    /// Makes the link send refunds now, without waiting for the next heartbeat.
    pub(crate) fn report_soon(&self) {
        self.report_requested.notify_one();
    }

    async fn maintain(self: Rc<Self>) {
        let (health, mut sentinel_client, mut known) =
            (&self.shared.health, SentinelClient::default(), Vec::new());
        loop {
            let Err(error) = self.stay_connected(&mut sentinel_client, &mut known).await;
            if let State::Up(_) = self.state.send_replace(State::Down) {
                health.unconnected();
            }
            health.failed(&error);
            tokio::time::sleep(HEARTBEAT).await;
        }
    }

    async fn stay_connected(
        &self,
        sentinel_client: &mut SentinelClient,
        known: &mut Vec<Address>,
    ) -> RedisResult<Infallible> {
        let (shared, settings, lost) = (&self.shared, &self.shared.settings, Instant::now());
        let master = match &settings.sentinels {
            Some(sentinels) => Some(sentinel_client.master(settings, sentinels).await?),
            None => None,
        };
        let server = master.clone().map_or_else(|| settings.server.clone(), |at| settings.at(at));
        let connection = connect::open(settings, server, known).await?;
        shared.report(&connection, Some(lost)).await?;
        self.state.send_replace(State::Up(Batch::new(connection.clone(), shared.clone())));
        shared.health.connected();
        tokio::select! {
            failed = self.heartbeat(&connection) => failed,
            failed = self.watch_master(sentinel_client, master) => failed,
        }
    }

    async fn heartbeat(&self, connection: &Connection) -> RedisResult<Infallible> {
        loop {
            self.shared.health.worked();
            tokio::time::timeout(HEARTBEAT, self.report_requested.notified()).await.ok();
            with_timeout(self.shared.command_timeout(), connection.probe()).await?;
            self.shared.report(connection, None).await?;
        }
    }

    /// Fails as soon as the Sentinels name another master. The old master accepts writes for some
    /// seconds more, and then loses them.
    async fn watch_master(
        &self,
        sentinel_client: &mut SentinelClient,
        master: Option<Address>,
    ) -> RedisResult<Infallible> {
        let settings = &self.shared.settings;
        let Some((sentinels, master)) = settings.sentinels.as_ref().zip(master) else {
            return std::future::pending().await;
        };
        while !sentinel_client.master(settings, sentinels).await.is_ok_and(|now| now != master) {
            tokio::time::sleep(HEARTBEAT).await;
        }
        Err(std::io::Error::other("the Sentinels have chosen another master").into())
    }

    /// `None` if Redis did not count the call in time. A charge that Redis makes after that is
    /// refunded.
    pub(crate) async fn take(
        &self,
        charges: &[Charge],
        open: Option<Vec<Usage>>,
        since: i64,
    ) -> Option<Receipt> {
        let deadline = tokio::time::Instant::now() + self.shared.timeout;
        if matches!(*self.state.borrow(), State::Connecting) {
            let mut state = self.state.subscribe();
            let settled = state.wait_for(|state| !matches!(state, State::Connecting));
            Box::pin(tokio::time::timeout_at(deadline, settled)).await.ok()?.ok()?;
        }
        let (receipt_sender, receipt) = oneshot::channel();
        match &*self.state.borrow() {
            State::Up(batch) => {
                batch.add(PendingCall { charges: charges.to_vec(), open, since, receipt_sender })
            }
            State::Connecting | State::Down => return None,
        }
        let receipt = tokio::time::timeout_at(deadline, receipt).await;
        receipt.inspect_err(|_| self.shared.health.timed_out(self.shared.timeout)).ok()?.ok()
    }
}
