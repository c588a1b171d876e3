//! One request and its answer, on an HTTP/1.1 connection to a backend.

use std::future::poll_fn;
use std::rc::Rc;
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::Bytes;
use futures::future::{Either, select};
use http::{Method, Request, Response, StatusCode};
use hyper::body::{Body, Frame, SizeHint};
use tokio::task::spawn_local;
use tokio_util::task::AbortOnDropHandle;

use super::Failure;
use super::pool::Lease;
use crate::call::{Upload, names_websocket};
use crate::crypto::Socket;
use crate::http1::{Broken, Fault, Framing, Head, Wire, render};

const HEAD_BYTES: usize = 256 * 1024;
const HEADERS: usize = 1000;
/// How long a request's body may go on after its answer has ended.
const OVERTIME: Duration = Duration::from_secs(30);

/// A request whose head is in bytes, so that it can be sent again.
pub(super) struct Outgoing {
    head: Vec<u8>,
    method: Method,
    framing: Framing,
    body: Upload,
    /// `body` is then for the tunnel, and is held back until the backend agrees to one.
    is_websocket: bool,
}

impl Outgoing {
    pub(super) fn new(request: &mut Request<()>, body: Upload, is_websocket: bool) -> Self {
        let mut head = Vec::with_capacity(512);
        let framing = render::request(&mut head, request, body.size_hint().exact());
        Self { head, method: request.method().clone(), framing, body, is_websocket }
    }

    pub(super) fn is_replayable(&self) -> bool {
        self.method.is_idempotent() && self.framing == Framing::EMPTY
    }

    pub(super) async fn send(&mut self, lease: Lease) -> Result<Response<Download>, Failure> {
        let wire = lease.wire();
        let (head, mut upload) = if self.framing == Framing::EMPTY {
            wire.write(&self.head, &[]).await.map_err(|_| Failure::Unanswered)?;
            (answer(wire, &self.method).await?, Sending::Done)
        } else {
            Box::pin(self.send_with_body(wire)).await?
        };
        if head.message.status() == StatusCode::SWITCHING_PROTOCOLS {
            if !(self.is_websocket && names_websocket(head.message.headers())) {
                return Err(Fault::Malformed.into());
            }
            let body = std::mem::take(&mut self.body);
            upload = Sending::apart(send_body(wire.clone(), Vec::new(), body, Framing::UntilClose));
        }
        wire.begin_body(head.framing);
        let mut download = Download { lease: Some(lease), keep_alive: head.keep_alive, upload };
        download.release_if_read();
        Ok(head.message.map(|()| download))
    }

    /// A backend may answer before it has the whole body, and even stop reading it.
    async fn send_with_body(
        &mut self,
        wire: &Rc<Wire<Socket>>,
    ) -> Result<(Head<Response<()>>, Sending), Failure> {
        let (head, body) = (std::mem::take(&mut self.head), std::mem::take(&mut self.body));
        let sending = Box::pin(send_body(wire.clone(), head, body, self.framing));
        match select(sending, std::pin::pin!(answer(wire, &self.method))).await {
            Either::Left((Ok(()), answer)) => Ok((answer.await?, Sending::Done)),
            Either::Left((Err(Broken::Socket), answer)) => Ok((answer.await?, Sending::Failed)),
            Either::Left((Err(Broken::Body), _)) => Err(Failure::Upload),
            Either::Right((head, sending)) => Ok((head?, Sending::apart(sending))),
        }
    }
}

async fn send_body(
    wire: Rc<Wire<Socket>>,
    mut head: Vec<u8>,
    mut body: Upload,
    framing: Framing,
) -> Result<(), Broken> {
    let sent = wire.send(&mut head, &mut body, framing).await;
    // Or the backend would wait for the rest.
    if sent == Err(Broken::Body) || framing == Framing::UntilClose {
        wire.shut_down().await;
    }
    sent
}

/// The head of the final answer. Interim ones are dropped.
async fn answer(wire: &Wire<Socket>, method: &Method) -> Result<Head<Response<()>>, Failure> {
    loop {
        let head = poll_fn(|cx| wire.poll_head(cx, HEAD_BYTES)).await?;
        let head = Head::of_response(&head.ok_or(Failure::Unanswered)?, HEADERS, method)?;
        if !matches!(head.message.status().as_u16(), 100 | 102..200) {
            return Ok(head);
        }
    }
}

/// What has become of the request's body.
enum Sending {
    Done,
    Failed,
    Apart(AbortOnDropHandle<Result<(), Broken>>),
}

impl Sending {
    fn apart(rest: impl Future<Output = Result<(), Broken>> + 'static) -> Self {
        Self::Apart(AbortOnDropHandle::new(spawn_local(rest)))
    }
}

/// An answer's body. If it is dropped before its end, the connection closes.
pub(crate) struct Download {
    /// `None` once the body has ended.
    lease: Option<Lease>,
    keep_alive: bool,
    upload: Sending,
}

impl Download {
    pub(super) fn poll(&mut self, cx: &mut Context) -> Poll<Option<Result<Frame<Bytes>, Fault>>> {
        let Some(lease) = &self.lease else { return Poll::Ready(None) };
        let polled = lease.wire().poll_body(cx);
        self.release_if_read();
        polled
    }

    pub(super) fn has_ended(&self) -> bool {
        self.lease.is_none()
    }

    pub(super) fn size_hint(&self) -> SizeHint {
        self.lease.as_ref().map_or(SizeHint::with_exact(0), |lease| lease.wire().size_hint())
    }

    /// The connection takes another call only if both messages were whole.
    fn release_if_read(&mut self) {
        let Some(lease) = self.lease.take_if(|lease| lease.wire().body_left() == Some(0)) else {
            return;
        };
        let lease = self.keep_alive.then_some(lease);
        match std::mem::replace(&mut self.upload, Sending::Done) {
            Sending::Done => lease.into_iter().for_each(Lease::release),
            Sending::Failed => {}
            Sending::Apart(rest) => drop(spawn_local(async move {
                if let Ok(Ok(Ok(()))) = tokio::time::timeout(OVERTIME, rest).await {
                    lease.into_iter().for_each(Lease::release);
                }
            })),
        }
    }
}
