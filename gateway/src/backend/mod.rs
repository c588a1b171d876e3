//! Sending a request to a backend, over a worker's own connections.

mod connect;
mod http1;
mod http2;
mod pool;
mod resolve;
mod upstream;

use std::future::poll_fn;
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::Bytes;
use http::{Request, Response};
use hyper::body::{Body, Frame, Incoming, SizeHint};

use self::http1::Outgoing;
use self::pool::Pool;
use self::resolve::Resolver;
pub(crate) use self::upstream::{Upstream, Upstreams};
use crate::Options;
use crate::call::{BodyError, Upload};
use crate::http1::Fault;

/// No connection takes calls for much longer, so a name's new addresses come into use.
const MAX_AGE: Duration = Duration::from_secs(30);

#[derive(Debug, thiserror::Error)]
pub(crate) enum Failure {
    #[error("its name does not resolve: {0}")]
    Resolve(std::io::Error),
    #[error("its address is in a denied range")]
    Denied,
    #[error("cannot connect: {0}")]
    Connect(std::io::Error),
    #[error("TLS failed: {0}")]
    Tls(std::io::Error),
    #[error("it closed the connection with no answer")]
    Unanswered,
    #[error("the request's body broke off")]
    Upload,
    #[error("{0}")]
    Http1(#[from] Fault),
    #[error("{0}")]
    Http2(#[from] hyper::Error),
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Manner {
    Http1,
    WebSocket,
    Http2,
}

pub(crate) struct Backends {
    resolver: Resolver,
    http1: Rc<Pool>,
    http2: http2::Connections,
}

impl Backends {
    pub(crate) fn start(options: &Options) -> Rc<Self> {
        let (resolver, http1) = (Resolver::new(options), Pool::new());
        let backends = Rc::new(Self { resolver, http1, http2: Default::default() });
        let (swept, mut ticks) = (backends.clone(), tokio::time::interval(MAX_AGE / 4));
        tokio::task::spawn_local(tokio::task::unconstrained(poll_fn(move |cx| {
            while ticks.poll_tick(cx).is_ready() {
                swept.http2.sweep();
            }
            swept.http1.sweep(cx);
            Poll::<()>::Pending
        })));
        backends
    }

    /// A pooled connection may have been closed by the backend just now. Then the request goes
    /// again on a new one, if it was never sent or is safe to replay.
    pub(crate) async fn send(
        &self,
        upstream: &Upstream,
        request: &mut Request<()>,
        body: Upload,
        manner: Manner,
    ) -> Result<Response<Download>, Failure> {
        // What is rare is boxed, or every call's future would have room for it.
        if manner == Manner::Http2 {
            let request = std::mem::take(request).map(|()| body);
            let sending = Box::pin(self.http2.send(upstream, request, &self.resolver));
            let (response, connection) = sending.await?;
            return Ok(response.map(|body| Download::Http2 { body, _connection: connection }));
        }
        let mut request = Outgoing::new(request, body, manner == Manner::WebSocket);
        let mut pooled = self.http1.take(upstream, request.is_replayable());
        loop {
            let may_replay = pooled.is_some() && request.is_replayable();
            let lease = match pooled.take() {
                Some(lease) => lease,
                None => {
                    let opening = Box::pin(connect::open(upstream, b"http/1.1", &self.resolver));
                    self.http1.adopt(upstream, opening.await?)
                }
            };
            match request.send(lease).await {
                Err(Failure::Unanswered) if may_replay => {}
                answer => return Ok(answer?.map(Download::Http1)),
            }
        }
    }
}

/// The body of a backend's answer.
pub(crate) enum Download {
    Http1(http1::Download),
    Http2 { body: Incoming, _connection: http2::Connection },
}

impl Body for Download {
    type Data = Bytes;
    type Error = BodyError;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context,
    ) -> Poll<Option<Result<Frame<Bytes>, BodyError>>> {
        match &mut *self {
            Self::Http1(body) => body.poll(cx).map_err(BodyError::from),
            Self::Http2 { body, .. } => Pin::new(body).poll_frame(cx).map_err(BodyError::from),
        }
    }

    fn is_end_stream(&self) -> bool {
        match self {
            Self::Http1(body) => body.has_ended(),
            Self::Http2 { body, .. } => body.is_end_stream(),
        }
    }

    fn size_hint(&self) -> SizeHint {
        match self {
            Self::Http1(body) => body.size_hint(),
            Self::Http2 { body, .. } => body.size_hint(),
        }
    }
}
