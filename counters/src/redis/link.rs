//! What the workers share with the thread that talks to Redis: a queue of waiting calls.

use std::cell::Cell;
use std::rc::Rc;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::{Duration, Instant};

use keygate_policy::Charge;
use tokio::sync::{Notify, oneshot};
use tokio::task::{spawn_local, yield_now};

use super::call::Call;
use super::health::Health;
use super::settings::Settings;
use crate::clock::Clock;
use crate::local::Table;
use crate::lock::lock;
use crate::options::Redis;
use crate::receipt::{Receipt, Usage};
use crate::status::RedisStatus;

/// The longest that a call waits for others to share its round trip.
pub(super) const MAX_GATHERING: Duration = Duration::from_millis(1);

pub(super) struct Waiting {
    pub call: Call,
    /// Gets the call back once it is decided. If this is dropped, the fallback decides.
    pub decided: oneshot::Sender<Call>,
}

pub(crate) struct Link {
    pub(super) settings: Settings,
    pub(super) timeout: Duration,
    pub(super) table: Arc<Table>,
    pub(super) clock: Arc<Clock>,
    pub(super) health: Health,
    is_required: bool,
    /// `None` while Redis cannot decide calls, so that they do not wait for it.
    queue: Mutex<Option<Vec<Waiting>>>,
    has_calls: Notify,
}

impl Link {
    /// Calls may wait for the first connection.
    pub(crate) fn new(
        options: &Redis,
        table: Arc<Table>,
        clock: Arc<Clock>,
        status: Arc<RedisStatus>,
    ) -> Result<Self, String> {
        Ok(Self {
            settings: Settings::new(options)?,
            timeout: options.timeout,
            table,
            clock,
            health: Health::new(status),
            is_required: options.required,
            queue: Mutex::new(Some(Vec::new())),
            has_calls: Notify::new(),
        })
    }

    fn queue(&self) -> MutexGuard<'_, Option<Vec<Waiting>>> {
        lock(&self.queue)
    }

    pub(super) fn open(&self) {
        self.queue().get_or_insert_default();
    }

    pub(super) fn close(&self) {
        let waiting = self.queue().take();
        drop(waiting);
    }

    pub(super) async fn next_calls(&self) -> Vec<Waiting> {
        self.has_calls.notified().await;
        self.queue().as_mut().map(std::mem::take).unwrap_or_default()
    }

    fn push(&self, call: Waiting) -> Option<()> {
        let mut queue = self.queue();
        let queue = queue.as_mut()?;
        // Nothing empties the queue while the first connection hangs.
        if queue.len() >= 1024 && queue.len() == queue.capacity() {
            queue.retain(|waiting| !waiting.decided.is_closed());
        }
        queue.push(call);
        Some(())
    }
}

/// One worker's way to the link.
pub(crate) struct WorkerLink {
    link: Arc<Link>,
    /// The calls that this worker has queued since it last woke the link.
    gathered: Rc<Cell<usize>>,
}

impl WorkerLink {
    pub(crate) fn new(link: Arc<Link>) -> Self {
        Self { link, gathered: Rc::default() }
    }

    pub(crate) fn is_required(&self) -> bool {
        self.link.is_required
    }

    /// `None` if Redis did not decide the call in time. The first charges have been `taken` from blocks.
    pub(crate) async fn take(&self, charges: &mut [Charge], taken: Vec<Usage>) -> Option<Receipt> {
        let link = &self.link;
        let call = Call::new(charges, taken, link.table.clone(), link.clock.clone());
        let (decided, receiver) = oneshot::channel();
        link.push(Waiting { call, decided })?;
        if self.gathered.replace(self.gathered.get() + 1) == 0 {
            spawn_local(gather(link.clone(), self.gathered.clone()));
        }
        let call = tokio::time::timeout(link.timeout, receiver).await;
        let call = call.inspect_err(|_| link.health.timed_out(link.timeout)).ok()?.ok()?;
        Some(call.into_receipt(charges))
    }
}

/// Wakes the link once a poll of the sockets brings no more calls, so that they share a round trip.
async fn gather(link: Arc<Link>, gathered: Rc<Cell<usize>>) {
    let (began, mut before) = (Instant::now(), 0);
    while gathered.get() > before && began.elapsed() < MAX_GATHERING {
        before = gathered.get();
        yield_now().await;
        // Calls that have just been read need one more turn of the scheduler to get here.
        futures_lite::future::yield_now().await;
    }
    gathered.set(0);
    link.has_calls.notify_one();
}
