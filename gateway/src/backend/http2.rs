//! Connections to HTTP/2 backends, which many calls share.

use std::cell::RefCell;
use std::rc::Rc;
use std::time::Instant;

use foldhash::HashMap;
use http::{Request, Response};
use hyper::body::{Body, Incoming};
use hyper::client::conn::http2::{Builder, SendRequest};
use hyper_util::rt::{TokioIo, TokioTimer};

use super::{Failure, MAX_AGE, Resolver, Upstream, connect};
use crate::call::Upload;
use crate::worker::OnThisThread;

/// The least that RFC 9113 recommends a server to allow.
const STREAMS: usize = 100;

/// By upstream.
#[derive(Default)]
pub(super) struct Connections(RefCell<HashMap<u64, Vec<Connection>>>);

/// Each open stream holds a clone.
#[derive(Clone)]
pub(crate) struct Connection {
    sender: SendRequest<Upload>,
    opened: Rc<Instant>,
}

impl Connections {
    pub(super) async fn send(
        &self,
        upstream: &Upstream,
        mut request: Request<Upload>,
        resolver: &Resolver,
    ) -> Result<(Response<Incoming>, Connection), Failure> {
        if let Some(mut connection) = self.with_room(upstream) {
            let is_replayable = request.method().is_idempotent() && request.body().is_end_stream();
            let spare = is_replayable.then(|| copy(&request));
            request = match connection.sender.try_send_request(request).await {
                Ok(response) => return Ok((response, connection)),
                Err(mut error) => {
                    error.take_message().or(spare).ok_or_else(|| error.into_error())?
                }
            };
        }
        let socket = TokioIo::new(connect::open(upstream, b"h2", resolver).await?);
        let (sender, running) =
            Builder::new(OnThisThread).timer(TokioTimer::new()).handshake(socket).await?;
        tokio::task::spawn_local(running);
        let mut connection = Connection { sender, opened: Rc::new(Instant::now()) };
        self.0.borrow_mut().entry(upstream.id).or_default().push(connection.clone());
        Ok((connection.sender.send_request(request).await?, connection))
    }

    fn with_room(&self, upstream: &Upstream) -> Option<Connection> {
        let has_room =
            |c: &&Connection| Rc::strong_count(&c.opened) <= STREAMS && c.sender.is_ready();
        self.0.borrow().get(&upstream.id)?.iter().find(has_room).cloned()
    }

    pub(super) fn sweep(&self) {
        self.0.borrow_mut().retain(|_, all| {
            all.retain(|c| c.opened.elapsed() < MAX_AGE && !c.sender.is_closed());
            !all.is_empty()
        });
    }
}

fn copy(request: &Request<Upload>) -> Request<Upload> {
    let mut copy = Request::new(Upload::default());
    *copy.method_mut() = request.method().clone();
    *copy.uri_mut() = request.uri().clone();
    *copy.version_mut() = request.version();
    *copy.headers_mut() = request.headers().clone();
    copy
}
