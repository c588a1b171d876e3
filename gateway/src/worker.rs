//! A worker thread: a runtime of its own, and all that its calls use without a lock.

use std::rc::Rc;
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::Duration;

use tokio::runtime::Builder;
use tokio::sync::mpsc;
use tokio::task::spawn_local;

use crate::Options;
use crate::backend::Backends;
use crate::config::Current;
use crate::counters::{Counters, SharedCounters};
use crate::listener::{self, Accepted};
use crate::telemetry::{AccessLog, LogSink};

const FLUSH: Duration = Duration::from_millis(100);

/// What all workers share.
pub(crate) struct Shared {
    pub options: Options,
    pub current: Arc<Current>,
    pub counters: SharedCounters,
    pub log: Option<LogSink>,
}

pub(crate) struct Worker {
    pub shared: Arc<Shared>,
    pub backends: Rc<Backends>,
    pub counters: Counters,
    pub log: Option<AccessLog>,
}

/// The worker ends, with whatever it still serves, when the sender is dropped.
pub(crate) fn spawn(
    number: usize,
    shared: Arc<Shared>,
) -> std::io::Result<(mpsc::UnboundedSender<Accepted>, JoinHandle<()>)> {
    let (sender, connections) = mpsc::unbounded_channel();
    let (started, starting) = std::sync::mpsc::channel();
    let thread = std::thread::Builder::new().name(format!("worker-{number}")).spawn(move || {
        match Builder::new_current_thread().enable_all().build_local(Default::default()) {
            Ok(runtime) => {
                drop(started);
                runtime.block_on(work(shared, connections));
                // A name lookup may hang, and nothing waits for it any more.
                runtime.shutdown_background();
            }
            Err(error) => drop(started.send(error)),
        }
    })?;
    starting.recv().map_or(Ok((sender, thread)), Err)
}

async fn work(shared: Arc<Shared>, mut connections: mpsc::UnboundedReceiver<Accepted>) {
    let worker = Rc::new(Worker {
        backends: Backends::start(&shared.options),
        counters: shared.counters.for_worker(),
        log: shared.log.clone().map(AccessLog::new),
        shared,
    });
    if worker.log.is_some() {
        let worker = worker.clone();
        spawn_local(async move {
            while let Some(log) = &worker.log {
                tokio::time::sleep(FLUSH).await;
                log.flush();
            }
        });
    }
    while let Some(accepted) = connections.recv().await {
        spawn_local(listener::serve(accepted, worker.clone()));
    }
}

/// Runs hyper's HTTP/2 tasks on the worker's own thread.
#[derive(Clone, Copy)]
pub(crate) struct OnThisThread;

impl<F: Future + 'static> hyper::rt::Executor<F> for OnThisThread {
    fn execute(&self, task: F) {
        spawn_local(task);
    }
}
