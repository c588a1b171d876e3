use std::cell::RefCell;
use std::rc::Rc;
use std::time::{Duration, Instant};

use foldhash::HashMap;
use http::{Request, Response};
use hyper::body::Incoming;
use hyper::client::conn::{TrySendError, http1, http2};
use tokio::task::spawn_local;

use super::Upstream;
use crate::call::Upload;

/// No connection takes calls for longer, so a name's new addresses come into use.
const MAX_AGE: Duration = Duration::from_secs(30);
/// A request that cannot be replayed takes only a connection that was in use this lately. Backends
/// keep idle connections for longer, so none is closing it at that moment.
const FRESH: Duration = Duration::from_millis(500);
/// The least that RFC 9113 recommends a server to allow.
const STREAMS: usize = 100;

pub(super) enum Sender {
    Http1(http1::SendRequest<Upload>),
    Http2(http2::SendRequest<Upload>),
}

/// Connections by upstream.
#[derive(Default)]
pub(super) struct Pool(RefCell<HashMap<u64, Connections>>);

#[derive(Default)]
struct Connections {
    /// The one that was used last is at the end.
    idle: Vec<Idle>,
    shared: Vec<Shared>,
}

struct Idle {
    sender: http1::SendRequest<Upload>,
    opened: Instant,
    since: Instant,
}

struct Shared {
    sender: http2::SendRequest<Upload>,
    opened: Instant,
    /// Each of its streams holds a clone.
    streams: Rc<()>,
}

/// A connection in use. Unless it is released, an HTTP/1 connection closes with it.
pub(crate) struct Lease {
    sender: Option<Sender>,
    opened: Instant,
    upstream: u64,
    pool: Rc<Pool>,
    _stream: Option<Rc<()>>,
}

impl Pool {
    pub(super) fn start() -> Rc<Self> {
        let pool = Rc::new(Self::default());
        let swept = pool.clone();
        spawn_local(async move {
            loop {
                tokio::time::sleep(MAX_AGE / 4).await;
                swept.0.borrow_mut().retain(|_, Connections { idle, shared }| {
                    idle.retain(|c| c.opened.elapsed() < MAX_AGE && !c.sender.is_closed());
                    shared.retain(|c| c.opened.elapsed() < MAX_AGE && !c.sender.is_closed());
                    !(idle.is_empty() && shared.is_empty())
                });
            }
        });
        pool
    }

    pub(super) fn take(
        self: &Rc<Self>,
        upstream: &Upstream,
        http2: bool,
        replayable: bool,
    ) -> Option<Lease> {
        let mut all = self.0.borrow_mut();
        let Connections { idle, shared } = all.get_mut(&upstream.id)?;
        if http2 {
            let has_room =
                |c: &&Shared| Rc::strong_count(&c.streams) <= STREAMS && c.sender.is_ready();
            let Shared { sender, opened, streams } = shared.iter().find(has_room)?;
            return Some(self.lease(
                upstream,
                Sender::Http2(sender.clone()),
                *opened,
                Some(streams.clone()),
            ));
        }
        loop {
            let Idle { sender, opened, since } = idle.pop()?;
            if sender.is_ready() && (replayable || since.elapsed() < FRESH) {
                return Some(self.lease(upstream, Sender::Http1(sender), opened, None));
            }
        }
    }

    pub(super) fn adopt(self: &Rc<Self>, upstream: &Upstream, sender: Sender) -> Lease {
        let (opened, mut stream) = (Instant::now(), None);
        if let Sender::Http2(sender) = &sender {
            let shared = Shared {
                sender: sender.clone(),
                opened,
                streams: stream.insert(Rc::new(())).clone(),
            };
            self.0.borrow_mut().entry(upstream.id).or_default().shared.push(shared);
        }
        self.lease(upstream, sender, opened, stream)
    }

    fn lease(
        self: &Rc<Self>,
        to: &Upstream,
        sender: Sender,
        opened: Instant,
        stream: Option<Rc<()>>,
    ) -> Lease {
        Lease { sender: Some(sender), opened, upstream: to.id, pool: self.clone(), _stream: stream }
    }

    fn put(&self, upstream: u64, sender: http1::SendRequest<Upload>, opened: Instant) {
        let since = Instant::now();
        if since - opened < MAX_AGE {
            self.0.borrow_mut().entry(upstream).or_default().idle.push(Idle {
                sender,
                opened,
                since,
            });
        }
    }
}

impl Lease {
    pub(super) fn send(
        &mut self,
        request: Request<Upload>,
    ) -> impl Future<Output = Result<Response<Incoming>, TrySendError<Request<Upload>>>> {
        use futures::future::Either::{Left, Right};
        match self.sender.as_mut().expect("a lease is released only after its answer") {
            Sender::Http1(sender) => Left(sender.try_send_request(request)),
            Sender::Http2(sender) => Right(sender.try_send_request(request)),
        }
    }

    /// The answer has been read to its end, so the connection can take another call.
    pub(crate) fn release(&mut self) {
        let Some(Sender::Http1(mut sender)) = self.sender.take() else { return };
        if sender.is_ready() {
            return self.pool.put(self.upstream, sender, self.opened);
        }
        // The request's body may still be on its way.
        let (pool, upstream, opened) = (self.pool.clone(), self.upstream, self.opened);
        spawn_local(async move {
            if sender.ready().await.is_ok() {
                pool.put(upstream, sender, opened);
            }
        });
    }
}
