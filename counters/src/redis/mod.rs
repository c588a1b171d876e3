//! A worker's link to Redis. A heartbeat keeps it, so that calls never wait on one that is down.

mod batch;
mod connect;
mod health;
mod on_demand;
mod scripts;
mod settings;

use std::cell::OnceCell;
use std::convert::Infallible;
use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures::{StreamExt, stream};
use redis::RedisResult;
use tokio::sync::{Mutex, Notify, oneshot, watch};
use tokio::task::spawn_local;

use self::batch::{Batch, Waiting};
use self::connect::{PATIENCE, SentinelClient, patiently};
use self::health::Health;
pub(crate) use self::on_demand::OnDemand;
use self::scripts::Connection;
use self::settings::{Address, Settings};
use crate::local::Table;
use crate::options::Redis;
use crate::receipt::{Adjustment, Charge, Receipt, Usage, now};
use crate::status::RedisStatus;

const HEARTBEAT: Duration = Duration::from_millis(500);
const ADJUSTMENTS_AT_ONCE: usize = 128;

/// What all workers' links share.
pub(crate) struct Shared {
    settings: Settings,
    timeout: Duration,
    required: bool,
    local: Arc<Table>,
    health: Health,
    /// Locked while Redis is told of local counts. It holds when it was last told of them all.
    reporting: Mutex<Option<Instant>>,
}

impl Shared {
    pub(crate) fn new(
        options: &Redis,
        local: Arc<Table>,
        status: Arc<RedisStatus>,
    ) -> Result<Arc<Self>, String> {
        Ok(Arc::new(Self {
            settings: Settings::new(options)?,
            timeout: options.timeout,
            required: options.required,
            local,
            health: Health::new(status),
            reporting: Mutex::new(None),
        }))
    }

    fn patience(&self) -> Duration {
        PATIENCE.max(self.timeout)
    }

    /// Tells Redis of calls that were counted here. After a connection was `lost`, it may have
    /// restarted empty or failed over to a replica that lags, so it is told of every count.
    async fn report(&self, connection: &Connection, lost: Option<Instant>) -> RedisResult<()> {
        let (mut told_all, began) = (self.reporting.lock().await, Instant::now());
        let tells_all = lost > *told_all;
        for stripe in self.local.adjustments(tells_all, now) {
            // Those that are under way are waited for, since Redis would make them all the same.
            let failure = OnceCell::new();
            let due =
                stream::iter(stripe).take_while(|_| std::future::ready(failure.get().is_none()));
            let adjust =
                async |one| drop(self.adjust(connection, one).await.map_err(|e| failure.set(e)));
            due.for_each_concurrent(ADJUSTMENTS_AT_ONCE, &adjust).await;
            failure.into_inner().map_or(Ok(()), Err)?;
        }
        *told_all = tells_all.then_some(began).or(*told_all);
        Ok(())
    }

    async fn adjust(&self, connection: &Connection, adjustment: Adjustment) -> RedisResult<()> {
        let asked = now();
        match patiently(self.patience(), connection.adjust(&adjustment)).await {
            Ok(usage) => self.local.adjusted(&adjustment, usage, asked, now()),
            // One key that Redis refuses must not keep the others from it.
            Err(error) if matches!(error.code(), Some("WRONGTYPE" | "NOPERM")) => {
                self.health.failed(&error)
            }
            Err(error) => return Err(error),
        }
        Ok(())
    }
}

enum State {
    Connecting,
    Up(Rc<Batch>),
    Down,
}

pub(crate) struct Link {
    shared: Arc<Shared>,
    state: watch::Sender<State>,
    has_news: Notify,
}

impl Link {
    pub(crate) fn start(shared: Arc<Shared>) -> Rc<Self> {
        shared.health.unconnected();
        let link = Rc::new(Self {
            shared,
            state: watch::Sender::new(State::Connecting),
            has_news: Notify::new(),
        });
        spawn_local(link.clone().keep());
        link
    }

    pub(crate) fn is_required(&self) -> bool {
        self.shared.required
    }

    /// Has refunds sent before the next heartbeat.
    pub(crate) fn report_soon(&self) {
        self.has_news.notify_one();
    }

    async fn keep(self: Rc<Self>) {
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
            failed = self.beat(&connection) => failed,
            failed = self.watch_master(sentinel_client, master) => failed,
        }
    }

    async fn beat(&self, connection: &Connection) -> RedisResult<Infallible> {
        loop {
            self.shared.health.worked();
            tokio::time::timeout(HEARTBEAT, self.has_news.notified()).await.ok();
            patiently(self.shared.patience(), connection.probe()).await?;
            self.shared.report(connection, None).await?;
        }
    }

    /// A deposed master takes writes for some seconds more, and then loses them.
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

    /// `None` if Redis did not count the call in time. If it does so once nobody waits, that is refunded.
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
        let (answer, receipt) = oneshot::channel();
        match &*self.state.borrow() {
            State::Up(batch) => {
                batch.add(Waiting { charges: charges.to_vec(), open, since, answer })
            }
            State::Connecting | State::Down => return None,
        }
        let receipt = tokio::time::timeout_at(deadline, receipt).await;
        receipt.inspect_err(|_| self.shared.health.late(self.shared.timeout)).ok()?.ok()
    }
}
