//! One request and its answer, on an HTTP/1.1 connection to a backend.

use std::future::poll_fn;
use std::rc::Rc;
use std::task::{Context, Poll};

use bytes::Bytes;
use futures::future::{Either, select};
use http::{Method, Request, Response, StatusCode};
use http_body::{Frame, SizeHint};
use tokio::task::spawn_local;
use tokio_util::task::AbortOnDropHandle;

use super::pool::Lease;
use crate::backend::error::BackendError;
use crate::backend::{HEAD_BYTES, HEADERS, OVERTIME};
use crate::batching::give_way;
use crate::body::{AnyBody, Broken, RequestBody};
use crate::buffer::Buffer;
use crate::http1::{Framing, Head, HeaderCase, Http1Error, Wire, names_websocket, render};
use crate::socket::Socket;

/// A request whose head is in bytes, so that it can be sent again.
pub(in crate::backend) struct Outgoing {
    head: Buffer,
    method: Method,
    framing: Framing,
    /// A WebSocket's is held back until the backend agrees to one.
    body: RequestBody,
}

impl Outgoing {
    pub(in crate::backend) fn new(
        request: &mut Request<()>,
        header_case: &HeaderCase,
        added: &[u8],
        body: RequestBody,
    ) -> Self {
        let length = match &body {
            RequestBody::Content(content) => content.size_hint().exact(),
            RequestBody::Empty | RequestBody::WebSocket(_) => Some(0),
        };
        let mut head = Buffer::take();
        let framing = render::request(&mut head, request, header_case, added, length);
        Self { head, method: request.method().clone(), framing, body }
    }

    pub(super) fn is_replayable(&self) -> bool {
        self.method.is_idempotent() && self.framing == Framing::EMPTY
    }

    pub(super) async fn send(
        &mut self,
        lease: Lease,
    ) -> Result<(Response<BackendBody>, HeaderCase), BackendError> {
        let wire = lease.wire();
        let (head, mut upload) = match std::mem::replace(&mut self.body, RequestBody::Empty) {
            RequestBody::Content(body) if self.framing != Framing::EMPTY => {
                Box::pin(self.send_with_body(wire, body)).await?
            }
            other => {
                self.body = other;
                give_way().await;
                wire.write(&self.head, &[]).await.map_err(|_| BackendError::Unanswered)?;
                (answer(wire, &self.method).await?, Sending::Done)
            }
        };
        if head.message.status() == StatusCode::SWITCHING_PROTOCOLS {
            upload = match std::mem::replace(&mut self.body, RequestBody::Empty) {
                RequestBody::WebSocket(body) if names_websocket(head.message.headers()) => {
                    Sending::apart(send_body(
                        wire.clone(),
                        Buffer::default(),
                        body,
                        Framing::UntilClose,
                    ))
                }
                _ => return Err(Http1Error::Malformed.into()),
            };
        }
        wire.begin_body(head.framing);
        let mut download = BackendBody { lease: Some(lease), keep_alive: head.keep_alive, upload };
        download.release_if_read();
        Ok((head.message.map(|()| download), head.header_case))
    }

    /// A backend may answer before it has the whole body, and even stop reading it.
    async fn send_with_body(
        &mut self,
        wire: &Rc<Wire<Socket>>,
        body: AnyBody,
    ) -> Result<(Head<Response<()>>, Sending), BackendError> {
        let head = std::mem::take(&mut self.head);
        let sending = Box::pin(send_body(wire.clone(), head, body, self.framing));
        match select(sending, std::pin::pin!(answer(wire, &self.method))).await {
            Either::Left((Ok(()), answer)) => Ok((answer.await?, Sending::Done)),
            Either::Left((Err(Broken::Socket), answer)) => Ok((answer.await?, Sending::Failed)),
            Either::Left((Err(Broken::Body), _)) => Err(BackendError::Upload),
            Either::Right((head, sending)) => Ok((head?, Sending::apart(sending))),
        }
    }
}

async fn send_body(
    wire: Rc<Wire<Socket>>,
    mut head: Buffer,
    mut body: AnyBody,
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
async fn answer(wire: &Wire<Socket>, method: &Method) -> Result<Head<Response<()>>, BackendError> {
    loop {
        let head = poll_fn(|cx| wire.poll_head(cx, HEAD_BYTES)).await?;
        give_way().await;
        let head = Head::of_response(&head.ok_or(BackendError::Unanswered)?, HEADERS, method)?;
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
pub(in crate::backend) struct BackendBody {
    /// `None` once the body has ended.
    lease: Option<Lease>,
    keep_alive: bool,
    upload: Sending,
}

impl BackendBody {
    pub(in crate::backend) fn poll(
        &mut self,
        cx: &mut Context,
    ) -> Poll<Option<Result<Frame<Bytes>, Http1Error>>> {
        let Some(lease) = &self.lease else { return Poll::Ready(None) };
        let polled = lease.wire().poll_body(cx);
        self.release_if_read();
        polled
    }

    pub(in crate::backend) fn has_ended(&self) -> bool {
        self.lease.is_none()
    }

    pub(in crate::backend) fn size_hint(&self) -> SizeHint {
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
