//! Sending a request to a backend, over a worker's own connections.

mod connect;
mod error;
mod http1;
mod http2;
mod keep_alive;
mod limits;
mod resolve;
mod trust;
mod upstream;

use std::future::poll_fn;
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::Bytes;
use futures::FutureExt;
use http::{Request, Response};
use http_body::{Body, SizeHint};
use http_body_util::{BodyExt, Empty};

use self::connect::Connector;
pub(crate) use self::error::BackendError;
pub(crate) use self::trust::{system_trust, trust_in_file};
pub(crate) use self::upstream::{Upstream, Upstreams};
use crate::body::{AnyBody, BodyError, PolledFrame, RequestBody};
use crate::http1::HeaderCase;
use crate::memory::Budget;
use crate::options::Options;

/// How a request goes to its backend.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Transport<'a> {
    /// With serialised header lines to send after the request's own.
    Http1(&'a [u8]),
    Http2,
    Grpc,
}

pub(crate) struct Backends {
    connector: Rc<Connector>,
    http1: Rc<http1::Pool>,
    http2: http2::Pool,
}

impl Backends {
    pub(crate) fn start(options: &Options, memory: &'static Budget) -> Rc<Self> {
        let connector = Rc::new(Connector::new(options, memory));
        let (http1, http2) = (http1::Pool::new(), http2::Pool::new(connector.clone()));
        let backends = Rc::new(Self { connector, http1, http2 });
        let (swept, mut ticks) = (backends.clone(), tokio::time::interval(Duration::from_secs(2)));
        tokio::task::spawn_local(tokio::task::unconstrained(poll_fn(move |cx| {
            while ticks.poll_tick(cx).is_ready() {
                swept.http2.sweep();
            }
            swept.http1.sweep(cx);
            Poll::<()>::Pending
        })));
        backends
    }

    /// `header_case` is the request's on entry, and the response's on return.
    pub(crate) async fn send(
        &self,
        upstream: &Upstream,
        transport: Transport<'_>,
        request: &mut Request<()>,
        header_case: &mut HeaderCase,
        body: RequestBody,
    ) -> Result<Response<BackendBody>, BackendError> {
        if let Transport::Http1(added) = transport {
            let mut request = http1::OutgoingRequest::new(request, header_case, added, body);
            let response;
            (response, *header_case) =
                http1::send(&mut request, upstream, &self.http1, &self.connector).await?;
            return Ok(response.map(|body| BackendBody(Source::Http1(body))));
        }
        *header_case = HeaderCase::default();
        let body = if let RequestBody::Content(body) = body { Some(body) } else { None };
        let (request, is_grpc) = (std::mem::take(request), transport == Transport::Grpc);
        // The rarer HTTP/2 future is boxed, so that it does not enlarge every call's future.
        let response = Box::pin(http2::send(request, body, is_grpc, upstream, &self.http2)).await?;
        Ok(response.map(|body| BackendBody(Source::Http2(body))))
    }
}

/// The body of a backend's response.
pub(crate) struct BackendBody(Source);

enum Source {
    Http1(http1::BackendBody),
    Http2(http2::BackendBody),
    /// It comes from the cache, or passes through a step on its way.
    Other(AnyBody),
}

impl BackendBody {
    pub(crate) fn new(body: impl Body<Data = Bytes, Error = BodyError> + 'static) -> Self {
        Self(Source::Other(Box::pin(body)))
    }

    /// If an unwanted body has all arrived, reading it saves the backend's connection.
    pub(crate) fn discard(mut self) {
        for _ in 0..2 {
            self.frame().now_or_never();
        }
    }
}

impl Default for BackendBody {
    fn default() -> Self {
        Self::new(Empty::new().map_err(|never| match never {}))
    }
}

impl Body for BackendBody {
    type Data = Bytes;
    type Error = BodyError;

    fn poll_frame(mut self: Pin<&mut Self>, cx: &mut Context) -> PolledFrame {
        match &mut self.0 {
            Source::Http1(source) => source.poll(cx).map_err(BodyError::from),
            Source::Http2(source) => Pin::new(&mut source.body).poll_frame(cx),
            Source::Other(body) => body.as_mut().poll_frame(cx),
        }
    }

    fn is_end_stream(&self) -> bool {
        match &self.0 {
            Source::Http1(source) => source.has_ended(),
            Source::Http2(source) => source.body.is_end_stream(),
            Source::Other(body) => body.is_end_stream(),
        }
    }

    fn size_hint(&self) -> SizeHint {
        match &self.0 {
            Source::Http1(source) => source.size_hint(),
            Source::Http2(source) => source.body.size_hint(),
            Source::Other(body) => body.size_hint(),
        }
    }
}
