//! One request and its response, on an HTTP/1.1 connection to a backend.

use std::future::poll_fn;
use std::rc::Rc;
use std::task::{Context, Poll};

use bytes::Bytes;
use futures::future::{Either, select};
use http::{Method, Request, Response, StatusCode};
use http_body::{Frame, SizeHint};
use tokio::task::spawn_local;
use tokio_util::task::AbortOnDropHandle;

use super::pool::ConnectionLease;
use crate::backend::error::BackendError;
use crate::backend::limits::{MAX_HEAD_BYTES, MAX_HEADERS, REQUEST_BODY_GRACE};
use crate::batching::yield_to_ready_tasks;
use crate::body::{AnyBody, RequestBody, SendError};
use crate::buffer::Buffer;
use crate::http1::{Framing, Head, HeaderCase, Http1Error, MessageSocket, names_websocket, render};
use crate::socket::Socket;

/// A request whose head is already serialised, so that it can be sent again.
pub(in crate::backend) struct OutgoingRequest {
    head: Buffer,
    method: Method,
    framing: Framing,
    /// A WebSocket's body is held back until the backend accepts the upgrade.
    body: RequestBody,
}

impl OutgoingRequest {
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
        lease: ConnectionLease,
    ) -> Result<(Response<BackendBody>, HeaderCase), BackendError> {
        let messages = lease.messages();
        let (head, mut request_body) = match std::mem::replace(&mut self.body, RequestBody::Empty) {
            RequestBody::Content(body) if self.framing != Framing::EMPTY => {
                Box::pin(self.send_with_body(messages, body)).await?
            }
            other => {
                self.body = other;
                yield_to_ready_tasks().await;
                messages.write(&self.head, &[]).await.map_err(|_| BackendError::NoResponse)?;
                (read_response_head(messages, &self.method).await?, BodySending::Done)
            }
        };
        if head.message.status() == StatusCode::SWITCHING_PROTOCOLS {
            request_body = match std::mem::replace(&mut self.body, RequestBody::Empty) {
                RequestBody::WebSocket(body) if names_websocket(head.message.headers()) => {
                    BodySending::in_background(send_body(
                        messages.clone(),
                        Buffer::default(),
                        body,
                        Framing::UntilClose,
                    ))
                }
                _ => return Err(Http1Error::Malformed.into()),
            };
        }
        messages.begin_body(head.framing);
        let mut response_body =
            BackendBody { lease: Some(lease), keep_alive: head.keep_alive, request_body };
        response_body.release_if_read();
        Ok((head.message.map(|()| response_body), head.header_case))
    }

    /// A backend may respond before it has the whole body, and may even stop reading the body.
    async fn send_with_body(
        &mut self,
        messages: &Rc<MessageSocket<Socket>>,
        body: AnyBody,
    ) -> Result<(Head<Response<()>>, BodySending), BackendError> {
        let head = std::mem::take(&mut self.head);
        let sending = Box::pin(send_body(messages.clone(), head, body, self.framing));
        match select(sending, std::pin::pin!(read_response_head(messages, &self.method))).await {
            Either::Left((Ok(()), response)) => Ok((response.await?, BodySending::Done)),
            Either::Left((Err(SendError::Socket), response)) => {
                Ok((response.await?, BodySending::Failed))
            }
            Either::Left((Err(SendError::Body), _)) => Err(BackendError::RequestBody),
            Either::Right((head, sending)) => Ok((head?, BodySending::in_background(sending))),
        }
    }
}

async fn send_body(
    messages: Rc<MessageSocket<Socket>>,
    mut head: Buffer,
    mut body: AnyBody,
    framing: Framing,
) -> Result<(), SendError> {
    let sent = messages.send(&mut head, &mut body, framing).await;
    // Otherwise the backend would wait for the rest of the body.
    if sent == Err(SendError::Body) || framing == Framing::UntilClose {
        messages.shut_down().await;
    }
    sent
}

/// Reads the head of the final response. Interim (1xx) responses are dropped.
async fn read_response_head(
    messages: &MessageSocket<Socket>,
    method: &Method,
) -> Result<Head<Response<()>>, BackendError> {
    loop {
        let head = poll_fn(|cx| messages.poll_head(cx, MAX_HEAD_BYTES)).await?;
        yield_to_ready_tasks().await;
        let head = Head::of_response(&head.ok_or(BackendError::NoResponse)?, MAX_HEADERS, method)?;
        if !matches!(head.message.status().as_u16(), 100 | 102..200) {
            return Ok(head);
        }
    }
}

/// The state of sending the request's body.
enum BodySending {
    Done,
    Failed,
    Background(AbortOnDropHandle<Result<(), SendError>>),
}

impl BodySending {
    fn in_background(rest: impl Future<Output = Result<(), SendError>> + 'static) -> Self {
        Self::Background(AbortOnDropHandle::new(spawn_local(rest)))
    }
}

/// A response's body. Dropping it before its end closes the connection.
pub(in crate::backend) struct BackendBody {
    /// `None` once the body has ended.
    lease: Option<ConnectionLease>,
    keep_alive: bool,
    request_body: BodySending,
}

impl BackendBody {
    pub(in crate::backend) fn poll(
        &mut self,
        cx: &mut Context,
    ) -> Poll<Option<Result<Frame<Bytes>, Http1Error>>> {
        let Some(lease) = &self.lease else { return Poll::Ready(None) };
        let polled = lease.messages().poll_body(cx);
        self.release_if_read();
        polled
    }

    pub(in crate::backend) fn has_ended(&self) -> bool {
        self.lease.is_none()
    }

    pub(in crate::backend) fn size_hint(&self) -> SizeHint {
        self.lease.as_ref().map_or(SizeHint::with_exact(0), |lease| lease.messages().size_hint())
    }

    /// Returns the connection to the pool, if both the request and the response were complete.
    fn release_if_read(&mut self) {
        let Some(lease) = self.lease.take_if(|lease| lease.messages().body_left() == Some(0))
        else {
            return;
        };
        let lease = self.keep_alive.then_some(lease);
        match std::mem::replace(&mut self.request_body, BodySending::Done) {
            BodySending::Done => lease.into_iter().for_each(ConnectionLease::release),
            BodySending::Failed => {}
            BodySending::Background(rest) => drop(spawn_local(async move {
                if let Ok(Ok(Ok(()))) = tokio::time::timeout(REQUEST_BODY_GRACE, rest).await {
                    lease.into_iter().for_each(ConnectionLease::release);
                }
            })),
        }
    }
}
