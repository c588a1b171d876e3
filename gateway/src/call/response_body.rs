//! A response's body passes through frame by frame, for as long as its call's permit is valid.

use std::cell::RefCell;
use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use http_body::{Body, Frame, SizeHint};
use tokio::time::Sleep;

use super::broken_body::refusal_of_download;
use super::permit::Permit;
use super::record::Record;
use crate::backend::BackendBody;
use crate::body::{BodyError, PolledFrame, SendError};
use crate::grpc::{self, Grpc};
use crate::refusal::Refusal;

/// A response's body.
pub(crate) struct ResponseBody(RefCell<Content>);

enum Content {
    Whole(Option<Bytes>),
    /// A gRPC message, if it has not been sent, and then the status OK.
    GrpcMessage(Option<Bytes>),
    Streamed(Box<Streamed>),
}

struct Streamed {
    body: BackendBody,
    permit: Permit,
    record: Record,
    grpc: Option<Grpc>,
    /// Set after the first poll. Most responses are one frame, which needs neither a second check
    /// nor a timer.
    is_stream: bool,
    /// Whether the body has been polled since the last check. If not, the client has stopped reading.
    is_read: bool,
    recheck: Option<Pin<Box<Sleep>>>,
}

impl ResponseBody {
    /// A body that the gateway has made.
    pub(super) fn whole(body: Bytes) -> Self {
        Self(Content::Whole(Some(body).filter(|body| !body.is_empty())).into())
    }

    pub(super) fn grpc_message(message: Bytes) -> Self {
        Self(Content::GrpcMessage(Some(message)).into())
    }

    /// What was given to [`whole`](Self::whole).
    pub(super) fn into_whole(self) -> Bytes {
        if let Content::Whole(Some(body)) = self.0.into_inner() { body } else { Bytes::new() }
    }

    pub(super) fn streamed(
        body: BackendBody,
        permit: Permit,
        record: Record,
        grpc: Option<Grpc>,
    ) -> Self {
        let streamed = Streamed {
            body,
            permit,
            record,
            grpc,
            is_stream: false,
            is_read: false,
            recheck: None,
        };
        Self(Content::Streamed(Box::new(streamed)).into())
    }

    /// Whether the gateway made this body, and not a backend.
    pub(crate) fn is_local(&self) -> bool {
        !matches!(*self.0.borrow(), Content::Streamed(_))
    }

    /// Runs `sending`, which reads this body. Aborts `sending` if the response has to end while the
    /// client is not reading.
    pub(crate) async fn watch(
        &self,
        sending: impl Future<Output = Result<(), SendError>>,
    ) -> Result<(), SendError> {
        let mut sending = pin!(sending);
        let watching = poll_fn(|cx| {
            let sent = sending.as_mut().poll(cx);
            match &mut *self.0.borrow_mut() {
                Content::Streamed(streamed) if sent.is_pending() => {
                    let refusal = ready!(streamed.poll_interruption(cx));
                    streamed.record.cut_short(refusal.reason());
                    Poll::Ready(Err(SendError::Body))
                }
                _ => sent,
            }
        });
        watching.await
    }
}

impl Streamed {
    /// Ready if a response that the client is not reading has to end. Also wakes the task each
    /// second, so that a quiet stream's permit is checked.
    fn poll_interruption(&mut self, cx: &mut Context) -> Poll<Refusal> {
        let sleep = || Box::pin(tokio::time::sleep(Permit::RECHECK));
        ready!(self.recheck.get_or_insert_with(sleep).as_mut().poll(cx));
        self.recheck = None;
        self.record.streams();
        cx.waker().wake_by_ref();
        // If the body is being polled, `poll` finds the refusal itself and can end the response
        // properly.
        if std::mem::take(&mut self.is_read) {
            return Poll::Pending;
        }
        match self.permit.check() {
            Err(refusal) => Poll::Ready(refusal),
            Ok(()) if self.record.memory().is_short() => Poll::Ready(Refusal::MemoryFull),
            Ok(()) => Poll::Pending,
        }
    }

    fn poll(&mut self, cx: &mut Context) -> Poll<Option<Result<Frame<Bytes>, Refusal>>> {
        if std::mem::replace(&mut self.is_stream, true) {
            self.permit.check()?;
        }
        let polled = Pin::new(&mut self.body).poll_frame(cx);
        self.is_read = true;
        if let Poll::Ready(Some(Ok(frame))) = &polled {
            self.record.sent(frame.data_ref().map_or(0, Bytes::len));
        }
        polled.map_err(|error| refusal_of_download(&error))
    }
}

impl Body for &ResponseBody {
    type Data = Bytes;
    type Error = BodyError;

    fn poll_frame(self: Pin<&mut Self>, cx: &mut Context) -> PolledFrame {
        let content = &mut *self.0.borrow_mut();
        let streamed = match content {
            Content::Whole(text) => return Poll::Ready(text.take().map(Frame::data).map(Ok)),
            Content::GrpcMessage(message @ Some(_)) => {
                return Poll::Ready(message.take().map(Frame::data).map(Ok));
            }
            Content::GrpcMessage(None) => {
                *content = Content::Whole(None);
                return Poll::Ready(Some(Ok(Frame::trailers(grpc::ok()))));
            }
            Content::Streamed(streamed) => streamed,
        };
        let refusal = match ready!(streamed.poll(cx)).transpose() {
            Ok(frame) => return Poll::Ready(frame.map(Ok)),
            Err(refusal) => refusal,
        };
        // A gRPC client gets the reason in trailers. Any other client gets an error, so that the
        // response does not look complete.
        streamed.record.cut_short(refusal.reason());
        let end = streamed.grpc.map(|grpc| Frame::trailers(grpc.status(&refusal)));
        *content = Content::Whole(None);
        Poll::Ready(Some(end.ok_or_else(|| refusal.reason().into())))
    }

    fn is_end_stream(&self) -> bool {
        match &*self.0.borrow() {
            Content::Whole(text) => text.is_none(),
            Content::GrpcMessage(_) => false,
            Content::Streamed(streamed) => streamed.body.is_end_stream(),
        }
    }

    fn size_hint(&self) -> SizeHint {
        match &*self.0.borrow() {
            Content::Whole(text) => {
                SizeHint::with_exact(text.as_ref().map_or(0, Bytes::len) as u64)
            }
            Content::GrpcMessage(_) => SizeHint::new(),
            Content::Streamed(streamed) => streamed.body.size_hint(),
        }
    }
}
