//! Idle HTTP/1.1 connections to backends.

use std::cell::RefCell;
use std::future::poll_fn;
use std::rc::Rc;
use std::sync::Arc;
use std::task::{Context, Waker};
use std::time::{Duration, Instant};

use foldhash::HashMap;

use crate::backend::keep_alive::{KeepAlive, KeepAliveBehaviour};
use crate::backend::limits::MAX_CONNECTION_AGE;
use crate::backend::upstream::Upstream;
use crate::http1::MessageSocket;
use crate::socket::Socket;

/// A request that cannot be replayed takes only a connection that was in use this recently.
/// Backends keep idle connections for longer, so no backend is closing the connection at that
/// moment.
const RECENTLY_USED: Duration = Duration::from_millis(500);
/// A backend whose behaviour is unknown is taken to keep connections alive if one stays open this long.
const KEEP_ALIVE_TEST: Duration = Duration::from_millis(250);
/// Like [`KEEP_ALIVE_TEST`], for a backend that has been seen to close its connections.
const KEEP_ALIVE_RETEST: Duration = Duration::from_secs(1);

pub(in crate::backend) struct Pool {
    /// By upstream id. The most recently used connection is last.
    idle: RefCell<HashMap<u64, Vec<Connection>>>,
    /// Woken when an idle connection closes or receives data.
    sweeper: RefCell<Waker>,
}

struct Connection {
    messages: Rc<MessageSocket<Socket>>,
    upstream: u64,
    keep_alive: Arc<KeepAlive>,
    opened: Instant,
    responses: u32,
    last_response: Instant,
}

/// A connection that a call is using. It closes when dropped, unless it is released to the pool.
pub(super) struct ConnectionLease {
    connection: Connection,
    pool: Rc<Pool>,
}

impl Pool {
    pub(in crate::backend) fn new() -> Rc<Self> {
        Rc::new(Self { idle: RefCell::default(), sweeper: Waker::noop().clone().into() })
    }

    /// For a request that can be sent again if the connection turns out to be closed.
    pub(super) fn take(self: &Rc<Self>, upstream: &Upstream) -> Option<ConnectionLease> {
        let mut all = self.idle.borrow_mut();
        let idle = all.get_mut(&upstream.id)?;
        let connection = std::iter::from_fn(|| idle.pop()).find(|idle| self.is_silent(idle))?;
        Some(ConnectionLease { connection, pool: self.clone() })
    }

    /// For a request that cannot be sent again. At most one connection is closed for being too old.
    pub(super) async fn take_for_unreplayable(
        self: &Rc<Self>,
        upstream: &Upstream,
    ) -> Option<ConnectionLease> {
        if upstream.keep_alive.behaviour() == KeepAliveBehaviour::Closes {
            let all = self.idle.borrow();
            let longest = all.get(&upstream.id)?.first()?;
            if longest.last_response.elapsed() >= KEEP_ALIVE_RETEST && self.is_silent(longest) {
                upstream.keep_alive.note(KeepAliveBehaviour::Keeps);
            }
            return None;
        }
        let lease = self.take(upstream)?;
        let Connection { messages, last_response, .. } = &lease.connection;
        if upstream.keep_alive.behaviour() == KeepAliveBehaviour::Unknown {
            let activity = poll_fn(|cx| messages.poll_peer_activity(cx));
            let test = Box::pin(tokio::time::timeout_at(
                (*last_response + KEEP_ALIVE_TEST).into(),
                activity,
            ));
            if test.await.is_ok() {
                upstream.keep_alive.note(KeepAliveBehaviour::Closes);
                return None;
            }
            upstream.keep_alive.note(KeepAliveBehaviour::Keeps);
        }
        (last_response.elapsed() < RECENTLY_USED).then_some(lease)
    }

    pub(super) fn register(
        self: &Rc<Self>,
        upstream: &Upstream,
        messages: MessageSocket<Socket>,
    ) -> ConnectionLease {
        let now = Instant::now();
        let connection = Connection {
            messages: Rc::new(messages),
            upstream: upstream.id,
            keep_alive: upstream.keep_alive.clone(),
            opened: now,
            responses: 0,
            last_response: now,
        };
        ConnectionLease { connection, pool: self.clone() }
    }

    /// Closes the connections that are old, have received data or were closed by the backend. `cx`
    /// is woken when another connection receives data or is closed.
    pub(in crate::backend) fn sweep(&self, cx: &Context) {
        self.sweeper.borrow_mut().clone_from(cx.waker());
        let now = Instant::now();
        self.idle.borrow_mut().retain(|_, idle| {
            idle.iter()
                .filter(|c| now - c.last_response > RECENTLY_USED)
                .for_each(|c| c.messages.shrink());
            idle.retain(|c| now - c.opened < MAX_CONNECTION_AGE && self.is_silent(c));
            !idle.is_empty()
        });
    }

    /// Whether an idle connection is open and has no data. Unsolicited data would be taken for the
    /// next call's response.
    fn is_silent(&self, connection: &Connection) -> bool {
        let activity = connection
            .messages
            .poll_peer_activity(&mut Context::from_waker(&self.sweeper.borrow()));
        if activity.is_ready()
            && connection.responses == 1
            && connection.last_response.elapsed() < RECENTLY_USED
        {
            connection.keep_alive.note(KeepAliveBehaviour::Closes);
        }
        activity.is_pending()
    }
}

impl ConnectionLease {
    pub(super) fn messages(&self) -> &Rc<MessageSocket<Socket>> {
        &self.connection.messages
    }

    pub(super) fn release(self) {
        let Self { mut connection, pool } = self;
        (connection.responses, connection.last_response) =
            (connection.responses + 1, Instant::now());
        if connection.responses == 2 {
            connection.keep_alive.note(KeepAliveBehaviour::Keeps);
        }
        if connection.last_response - connection.opened < MAX_CONNECTION_AGE
            && pool.is_silent(&connection)
        {
            let mut all = pool.idle.borrow_mut();
            let idle = all.entry(connection.upstream).or_default();
            // If a backend closes its connections, one idle connection is enough to notice when it
            // stops.
            if idle.is_empty() || connection.keep_alive.behaviour() != KeepAliveBehaviour::Closes {
                idle.push(connection);
            }
        }
    }
}
