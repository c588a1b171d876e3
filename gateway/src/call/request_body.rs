//! A request's body passes through frame by frame, for as long as its call's permit holds.

use std::cell::Cell;
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll};
use std::time::Instant;

use bytes::Bytes;
use http_body::{Body, SizeHint};
use keygate_snapshot::policy::is_gateway_header;

use super::permit::Permit;
use crate::body::{AnyBody, BodyError, Polled, RequestBody};
use crate::http1::Http1Error;
use crate::http2::Shed;
use crate::refusal::Refusal;

/// What a call knows of its request's body while a backend takes it. `None` if there is none.
pub(super) struct UploadProgress(Option<Rc<Notes>>);

#[derive(Default)]
struct Notes {
    last_moved: Cell<Option<Instant>>,
    awaits_client: Cell<bool>,
    /// Why it broke off, for which the backend must not be blamed.
    error: Cell<Option<Refusal>>,
}

struct Upload {
    body: AnyBody,
    permit: Permit,
    notes: Rc<Notes>,
}

impl UploadProgress {
    pub(super) fn follow(body: RequestBody, permit: &Permit) -> (RequestBody, Self) {
        let (body, kind): (_, fn(_) -> _) = match body {
            RequestBody::Empty => return (RequestBody::Empty, Self(None)),
            RequestBody::Content(body) => (body, RequestBody::Content),
            RequestBody::WebSocket(body) => (body, RequestBody::WebSocket),
        };
        let notes = Rc::<Notes>::default();
        (
            kind(Box::pin(Upload { body, permit: permit.clone(), notes: notes.clone() })),
            Self(Some(notes)),
        )
    }

    /// When the body last moved, and whether the backend has all that the client has sent so far.
    pub(super) fn state(&self) -> (Option<Instant>, bool) {
        self.0
            .as_ref()
            .map_or((None, false), |notes| (notes.last_moved.get(), notes.awaits_client.get()))
    }

    pub(super) fn check(&self) -> Result<(), Refusal> {
        self.0.as_ref().and_then(|notes| notes.error.take()).map_or(Ok(()), Err)
    }
}

impl Body for Upload {
    type Data = Bytes;
    type Error = BodyError;

    fn poll_frame(mut self: Pin<&mut Self>, cx: &mut Context) -> Polled {
        let Self { body, permit, notes } = &mut *self;
        permit.check().map_err(|refusal| refusal.reason())?;
        let mut polled = body.as_mut().poll_frame(cx);
        if !notes.awaits_client.replace(polled.is_pending()) || polled.is_ready() {
            notes.last_moved.set(Some(Instant::now()));
        }
        match &mut polled {
            Poll::Ready(Some(Ok(frame))) => {
                if let Some(trailers) = frame.trailers_mut() {
                    let forged = trailers.keys().filter(|name| is_gateway_header(name.as_str()));
                    for name in forged.cloned().collect::<Vec<_>>() {
                        trailers.remove(name);
                    }
                }
            }
            Poll::Ready(Some(Err(error))) => notes.error.set(Some(match error.downcast_ref() {
                None if error.is::<Shed>() => Refusal::MemoryFull,
                Some(Http1Error::Truncated) | None => Refusal::ClientLeft,
                Some(_) => Refusal::Malformed,
            })),
            Poll::Ready(None) | Poll::Pending => {}
        }
        polled
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}
