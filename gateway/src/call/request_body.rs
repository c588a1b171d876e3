//! A request's body passes through frame by frame, for as long as its call's permit is valid.

use std::cell::Cell;
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll};
use std::time::Instant;

use bytes::Bytes;
use http_body::{Body, SizeHint};
use keygate_snapshot::policy::is_gateway_header;

use super::broken_body::refusal_of_upload;
use super::permit::Permit;
use crate::body::{AnyBody, BodyError, PolledFrame, RequestBody};
use crate::refusal::Refusal;

/// The progress of a request's body while it is sent to a backend. Holds `None` if there is no body.
pub(super) struct UploadProgress(Option<Rc<UploadState>>);

#[derive(Default)]
struct UploadState {
    last_moved: Cell<Option<Instant>>,
    awaits_client: Cell<bool>,
    /// Why the client's body failed, so that the error is not attributed to the backend.
    error: Cell<Option<Refusal>>,
}

struct Upload {
    body: AnyBody,
    permit: Permit,
    shared: Rc<UploadState>,
}

impl UploadProgress {
    pub(super) fn follow(body: RequestBody, permit: &Permit) -> (RequestBody, Self) {
        let Some((body, kind)) = body.into_parts() else { return (RequestBody::Empty, Self(None)) };
        let shared = Rc::<UploadState>::default();
        (
            kind(Box::pin(Upload { body, permit: permit.clone(), shared: shared.clone() })),
            Self(Some(shared)),
        )
    }

    /// When the body last made progress, and whether the backend has all that the client has sent
    /// so far.
    pub(super) fn state(&self) -> (Option<Instant>, bool) {
        self.0
            .as_ref()
            .map_or((None, false), |shared| (shared.last_moved.get(), shared.awaits_client.get()))
    }

    pub(super) fn check(&self) -> Result<(), Refusal> {
        self.0.as_ref().and_then(|shared| shared.error.take()).map_or(Ok(()), Err)
    }
}

impl Body for Upload {
    type Data = Bytes;
    type Error = BodyError;

    fn poll_frame(mut self: Pin<&mut Self>, cx: &mut Context) -> PolledFrame {
        let Self { body, permit, shared } = &mut *self;
        permit.check().map_err(|refusal| refusal.reason())?;
        let mut polled = body.as_mut().poll_frame(cx);
        if !shared.awaits_client.replace(polled.is_pending()) || polled.is_ready() {
            shared.last_moved.set(Some(Instant::now()));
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
            Poll::Ready(Some(Err(error))) => shared.error.set(Some(refusal_of_upload(error))),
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
