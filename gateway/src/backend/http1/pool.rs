//! HTTP/1.1 connections to backends, between calls.

use std::cell::RefCell;
use std::future::poll_fn;
use std::rc::Rc;
use std::sync::Arc;
use std::task::{Context, Waker};
use std::time::{Duration, Instant};

use foldhash::HashMap;

use crate::backend::MAX_AGE;
use crate::backend::keep_alive::{KeepAlive, KeepAliveBehaviour};
use crate::backend::upstream::Upstream;
use crate::http1::Wire;
use crate::socket::Socket;

/// A request that cannot be replayed takes only a connection that was in use this lately. Backends
/// keep idle connections for longer, so none is closing it at that moment.
const FRESH: Duration = Duration::from_millis(500);
/// A backend that nothing is known of keeps its connections, if one stays open for this long.
const TRIAL: Duration = Duration::from_millis(250);
/// The same for a backend that has been seen to close them.
const RETRIAL: Duration = Duration::from_secs(1);

pub(in crate::backend) struct Pool {
    /// By upstream. The one that was used last is at the end.
    idle: RefCell<HashMap<u64, Vec<Connection>>>,
    /// Woken when an idle connection closes or speaks.
    sweeper: RefCell<Waker>,
}

struct Connection {
    wire: Rc<Wire<Socket>>,
    upstream: u64,
    keep_alive: Arc<KeepAlive>,
    opened: Instant,
    answers: u32,
    last_answer: Instant,
}

/// A connection in use. Unless it is released, it closes.
pub(super) struct Lease {
    connection: Connection,
    pool: Rc<Pool>,
}

impl Pool {
    pub(in crate::backend) fn new() -> Rc<Self> {
        Rc::new(Self { idle: RefCell::default(), sweeper: Waker::noop().clone().into() })
    }

    /// For a request that can be sent again if the connection turns out to be closed.
    pub(super) fn take(self: &Rc<Self>, upstream: &Upstream) -> Option<Lease> {
        let mut all = self.idle.borrow_mut();
        let idle = all.get_mut(&upstream.id)?;
        let connection = std::iter::from_fn(|| idle.pop()).find(|idle| self.is_silent(idle))?;
        Some(Lease { connection, pool: self.clone() })
    }

    /// For a request that cannot. It closes at most the one connection that it finds too old.
    pub(super) async fn take_dependable(self: &Rc<Self>, upstream: &Upstream) -> Option<Lease> {
        if upstream.keep_alive.habit() == KeepAliveBehaviour::Closes {
            let all = self.idle.borrow();
            let longest = all.get(&upstream.id)?.first()?;
            if longest.last_answer.elapsed() >= RETRIAL && self.is_silent(longest) {
                upstream.keep_alive.note(KeepAliveBehaviour::Keeps);
            }
            return None;
        }
        let lease = self.take(upstream)?;
        let Connection { wire, last_answer, .. } = &lease.connection;
        if upstream.keep_alive.habit() == KeepAliveBehaviour::Unknown {
            let stirs = poll_fn(|cx| wire.poll_peer_activity(cx));
            let trial = Box::pin(tokio::time::timeout_at((*last_answer + TRIAL).into(), stirs));
            if trial.await.is_ok() {
                upstream.keep_alive.note(KeepAliveBehaviour::Closes);
                return None;
            }
            upstream.keep_alive.note(KeepAliveBehaviour::Keeps);
        }
        (last_answer.elapsed() < FRESH).then_some(lease)
    }

    pub(super) fn adopt(self: &Rc<Self>, upstream: &Upstream, wire: Wire<Socket>) -> Lease {
        let now = Instant::now();
        let connection = Connection {
            wire: Rc::new(wire),
            upstream: upstream.id,
            keep_alive: upstream.keep_alive.clone(),
            opened: now,
            answers: 0,
            last_answer: now,
        };
        Lease { connection, pool: self.clone() }
    }

    /// Closes those that are old or not silent. `cx` is woken when another stops being silent.
    pub(in crate::backend) fn sweep(&self, cx: &Context) {
        self.sweeper.borrow_mut().clone_from(cx.waker());
        let now = Instant::now();
        self.idle.borrow_mut().retain(|_, idle| {
            idle.iter().filter(|c| now - c.last_answer > FRESH).for_each(|c| c.wire.shrink());
            idle.retain(|c| now - c.opened < MAX_AGE && self.is_silent(c));
            !idle.is_empty()
        });
    }

    /// Whatever a backend sends unasked would be taken for the next call's answer.
    fn is_silent(&self, connection: &Connection) -> bool {
        let stirs =
            connection.wire.poll_peer_activity(&mut Context::from_waker(&self.sweeper.borrow()));
        if stirs.is_ready() && connection.answers == 1 && connection.last_answer.elapsed() < FRESH {
            connection.keep_alive.note(KeepAliveBehaviour::Closes);
        }
        stirs.is_pending()
    }
}

impl Lease {
    pub(super) fn wire(&self) -> &Rc<Wire<Socket>> {
        &self.connection.wire
    }

    pub(super) fn release(self) {
        let Self { mut connection, pool } = self;
        (connection.answers, connection.last_answer) = (connection.answers + 1, Instant::now());
        if connection.answers == 2 {
            connection.keep_alive.note(KeepAliveBehaviour::Keeps);
        }
        if connection.last_answer - connection.opened < MAX_AGE && pool.is_silent(&connection) {
            let mut all = pool.idle.borrow_mut();
            let idle = all.entry(connection.upstream).or_default();
            // One is enough to learn that such a backend has changed its habit.
            if idle.is_empty() || connection.keep_alive.habit() != KeepAliveBehaviour::Closes {
                idle.push(connection);
            }
        }
    }
}
