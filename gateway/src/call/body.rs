//! Bodies pass through frame by frame, for as long as their call's permit holds.

use std::cell::Cell;
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll};

use bytes::Bytes;
use hyper::body::{Body, Frame, SizeHint};
use keygate_snapshot::policy::is_gateway_header;
use tokio::time::Sleep;

use super::{Permit, Refusal};
use crate::backend::Download;
use crate::http1::Fault;
use crate::telemetry::Record;

pub(crate) type BodyError = Box<dyn std::error::Error + Send + Sync>;
type AnyBody = Pin<Box<dyn Body<Data = Bytes, Error = BodyError>>>;
type Polled = Poll<Option<Result<Frame<Bytes>, BodyError>>>;

const REVOKED: &str = "the call is not admitted any more";

/// What a client sends after its request's head.
pub(crate) enum Inflow {
    Empty,
    Body(AnyBody),
    /// It asks for a WebSocket, and this is its side of that.
    WebSocket(AnyBody),
}

/// A request's body, on its way to a backend.
#[derive(Default)]
pub(crate) struct Upload(Option<Box<(AnyBody, Permit, Mishap)>>);

/// What the client did to break its upload, for which the backend must not be blamed.
#[derive(Clone)]
pub(super) struct Mishap(Option<Rc<Cell<Option<Refusal>>>>);

impl Upload {
    pub(super) fn new(inflow: Inflow, permit: &Permit) -> (Self, Mishap) {
        match inflow {
            Inflow::Empty => (Self(None), Mishap(None)),
            Inflow::Body(body) | Inflow::WebSocket(body) => {
                let mishap = Mishap(Some(Rc::default()));
                (Self(Some(Box::new((body, permit.clone(), mishap.clone())))), mishap)
            }
        }
    }
}

impl Mishap {
    fn note(&self, error: &BodyError) {
        let refusal = match error.downcast_ref() {
            Some(Fault::Truncated) | None => Refusal::ClientLeft,
            Some(_) => Refusal::Malformed,
        };
        if let Some(noted) = &self.0 {
            noted.set(Some(refusal));
        }
    }

    pub(super) fn check(&self) -> Result<(), Refusal> {
        self.0.as_ref().and_then(|noted| noted.take()).map_or(Ok(()), Err)
    }
}

impl Body for Upload {
    type Data = Bytes;
    type Error = BodyError;

    fn poll_frame(mut self: Pin<&mut Self>, cx: &mut Context) -> Polled {
        let Some((body, permit, mishap)) = self.0.as_deref_mut() else { return Poll::Ready(None) };
        permit.check().map_err(|_| REVOKED)?;
        let polled = body.as_mut().poll_frame(cx);
        if let Poll::Ready(Some(Err(error))) = &polled {
            mishap.note(error);
        }
        polled.map_ok(|mut frame| {
            if let Some(trailers) = frame.trailers_mut() {
                let forged = trailers.keys().filter(|name| is_gateway_header(name.as_str()));
                forged
                    .cloned()
                    .collect::<Vec<_>>()
                    .into_iter()
                    .for_each(|name| drop(trailers.remove(name)));
            }
            frame
        })
    }

    fn is_end_stream(&self) -> bool {
        self.0.as_ref().is_none_or(|upload| upload.0.is_end_stream())
    }

    fn size_hint(&self) -> SizeHint {
        self.0.as_ref().map_or(SizeHint::with_exact(0), |upload| upload.0.size_hint())
    }
}

/// An answer's body.
pub(crate) struct Answer(Content);

enum Content {
    Text(Option<Bytes>),
    Relayed(Box<Relayed>),
}

struct Relayed {
    body: Download,
    permit: Permit,
    record: Record,
    is_grpc: bool,
    /// Most answers are one frame, which needs neither a second check nor a timer.
    is_stream: bool,
    recheck: Option<Pin<Box<Sleep>>>,
}

impl Answer {
    pub(super) fn text(text: Option<Bytes>) -> Self {
        Self(Content::Text(text))
    }

    pub(super) fn relayed(body: Download, permit: Permit, record: Record, is_grpc: bool) -> Self {
        let relayed = Relayed { body, permit, record, is_grpc, is_stream: false, recheck: None };
        Self(Content::Relayed(Box::new(relayed)))
    }
}

impl Relayed {
    fn poll(&mut self, cx: &mut Context) -> Polled {
        let polled = Pin::new(&mut self.body).poll_frame(cx);
        match &polled {
            Poll::Ready(Some(Ok(frame))) => {
                self.record.sent(frame.data_ref().map_or(0, Bytes::len))
            }
            Poll::Ready(None) => {}
            Poll::Ready(Some(Err(_))) => self.record.cut_short("backend_error"),
            Poll::Pending => {
                let sleep = || Box::pin(tokio::time::sleep(Permit::RECHECK));
                if self.recheck.get_or_insert_with(sleep).as_mut().poll(cx).is_ready() {
                    self.recheck = None;
                    cx.waker().wake_by_ref();
                }
            }
        }
        polled
    }
}

impl Body for Answer {
    type Data = Bytes;
    type Error = BodyError;

    fn poll_frame(mut self: Pin<&mut Self>, cx: &mut Context) -> Polled {
        let relayed = match &mut self.0 {
            Content::Text(text) => return Poll::Ready(text.take().map(Frame::data).map(Ok)),
            Content::Relayed(relayed) => relayed,
        };
        if std::mem::replace(&mut relayed.is_stream, true)
            && let Err(refusal) = relayed.permit.check()
        {
            relayed.record.cut_short(refusal.reason());
            let end = relayed.is_grpc.then(|| Frame::trailers(refusal.grpc_status()));
            self.0 = Content::Text(None);
            return Poll::Ready(Some(end.ok_or(REVOKED.into())));
        }
        relayed.poll(cx)
    }

    fn is_end_stream(&self) -> bool {
        match &self.0 {
            Content::Text(text) => text.is_none(),
            Content::Relayed(relayed) => relayed.body.is_end_stream(),
        }
    }

    fn size_hint(&self) -> SizeHint {
        match &self.0 {
            Content::Text(text) => SizeHint::with_exact(text.as_ref().map_or(0, Bytes::len) as u64),
            Content::Relayed(relayed) => relayed.body.size_hint(),
        }
    }
}
