//! HTTP/1.1 connections to backends, between calls.

use std::cell::RefCell;
use std::rc::Rc;
use std::task::{Context, Waker};
use std::time::{Duration, Instant};

use foldhash::HashMap;

use super::{MAX_AGE, Upstream};
use crate::crypto::Socket;
use crate::http1::Wire;

/// A request that cannot be replayed takes only a connection that was in use this lately. Backends
/// keep idle connections for longer, so none is closing it at that moment.
const FRESH: Duration = Duration::from_millis(500);

pub(super) struct Pool {
    /// By upstream. The one that was used last is at the end.
    idle: RefCell<HashMap<u64, Vec<Idle>>>,
    /// Woken when an idle connection closes or speaks.
    sweeper: RefCell<Waker>,
}

struct Idle {
    wire: Rc<Wire<Socket>>,
    opened: Instant,
    since: Instant,
}

/// A connection in use. Unless it is released, it closes.
pub(super) struct Lease {
    wire: Rc<Wire<Socket>>,
    opened: Instant,
    upstream: u64,
    pool: Rc<Pool>,
}

impl Pool {
    pub(super) fn new() -> Rc<Self> {
        Rc::new(Self { idle: RefCell::default(), sweeper: Waker::noop().clone().into() })
    }

    pub(super) fn take(self: &Rc<Self>, upstream: &Upstream, replayable: bool) -> Option<Lease> {
        let mut all = self.idle.borrow_mut();
        let idle = all.get_mut(&upstream.id)?;
        loop {
            let Idle { wire, opened, since } = idle.pop()?;
            if (replayable || since.elapsed() < FRESH) && self.is_silent(&wire) {
                return Some(Lease { wire, opened, upstream: upstream.id, pool: self.clone() });
            }
        }
    }

    pub(super) fn adopt(self: &Rc<Self>, upstream: &Upstream, socket: Socket) -> Lease {
        let wire = Rc::new(Wire::new(socket));
        Lease { wire, opened: Instant::now(), upstream: upstream.id, pool: self.clone() }
    }

    /// Closes those that are old or not silent. `cx` is woken when another stops being silent.
    pub(super) fn sweep(&self, cx: &Context) {
        self.sweeper.borrow_mut().clone_from(cx.waker());
        let now = Instant::now();
        self.idle.borrow_mut().retain(|_, idle| {
            idle.retain(|c| now - c.opened < MAX_AGE && self.is_silent(&c.wire));
            !idle.is_empty()
        });
    }

    /// Whatever a backend sends unasked would be taken for the next call's answer.
    fn is_silent(&self, wire: &Wire<Socket>) -> bool {
        wire.poll_stirs(&mut Context::from_waker(&self.sweeper.borrow())).is_pending()
    }
}

impl Lease {
    pub(super) fn wire(&self) -> &Rc<Wire<Socket>> {
        &self.wire
    }

    pub(super) fn release(self) {
        let (Self { wire, opened, upstream, pool }, since) = (self, Instant::now());
        if since - opened < MAX_AGE && pool.is_silent(&wire) {
            pool.idle.borrow_mut().entry(upstream).or_default().push(Idle { wire, opened, since });
        }
    }
}
