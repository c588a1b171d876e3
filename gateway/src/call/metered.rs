//! Bodies that are counted as they pass: a request's bytes, and a response's tokens.

use std::cell::Cell;
use std::pin::Pin;
use std::rc::Rc;
use std::sync::{Arc, Mutex, PoisonError};
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use http::Response;
use http::header::{CONTENT_ENCODING, CONTENT_LENGTH, ETAG};
use http_body::{Body, Frame, SizeHint};
use keygate_body::{Coding, Transform};
use keygate_llm::Reader;
use keygate_policy::CallState;

use super::transformed::Transformed;
use crate::backend::BackendBody;
use crate::body::{AnyBody, BodyError, PolledFrame, RequestBody};
use crate::refusal::Refusal;

struct CountedBytes(AnyBody, Rc<Cell<u64>>);

struct ReadTokens {
    source: BackendBody,
    reader: Arc<Mutex<Reader>>,
    /// If not, it passes every byte at once.
    leaves_out: bool,
    has_ended: bool,
}

/// Returns the count, which grows as `body` is read, unless there is no body.
pub(super) fn count_bytes(body: &mut RequestBody) -> Option<Rc<Cell<u64>>> {
    let (source, kind) = std::mem::replace(body, RequestBody::Empty).into_parts()?;
    let count = Rc::<Cell<u64>>::default();
    *body = kind(Box::pin(CountedBytes(source, count.clone())));
    Some(count)
}

/// The backend was asked not to compress. If it has, the caller gets the body decompressed.
pub(super) fn read_tokens(
    response: &mut Response<BackendBody>,
    call: &mut CallState,
) -> Result<(), Refusal> {
    let Some((reader, leaves_out)) = call.start_reading_tokens(response.status()) else {
        return Ok(());
    };
    let unreadable = |_| Refusal::Backend("backend_body");
    let coding = Coding::of(response.headers().get_all(CONTENT_ENCODING).iter().map(AsRef::as_ref));
    let (coding, mut source) = (coding.map_err(unreadable)?, std::mem::take(response.body_mut()));
    if coding.is_some() {
        let transform = Transform::new(coding, Vec::new(), &call.room).map_err(unreadable)?;
        source = BackendBody::new(Transformed::new(source, transform));
    }
    if coding.is_some() || leaves_out {
        [CONTENT_ENCODING, CONTENT_LENGTH, ETAG]
            .iter()
            .for_each(|name| drop(response.headers_mut().remove(name)));
    }
    *response.body_mut() =
        BackendBody::new(ReadTokens { source, reader, leaves_out, has_ended: false });
    Ok(())
}

impl Body for CountedBytes {
    type Data = Bytes;
    type Error = BodyError;

    fn poll_frame(mut self: Pin<&mut Self>, cx: &mut Context) -> PolledFrame {
        let frame = ready!(self.0.as_mut().poll_frame(cx));
        let data = frame.as_ref().and_then(|frame| frame.as_ref().ok()?.data_ref());
        self.1.update(|count| count + data.map_or(0, Bytes::len) as u64);
        Poll::Ready(frame)
    }

    fn is_end_stream(&self) -> bool {
        self.0.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.0.size_hint()
    }
}

impl Body for ReadTokens {
    type Data = Bytes;
    type Error = BodyError;

    fn poll_frame(mut self: Pin<&mut Self>, cx: &mut Context) -> PolledFrame {
        while !self.has_ended {
            let frame = ready!(Pin::new(&mut self.source).poll_frame(cx)).transpose()?;
            self.has_ended = frame.is_none();
            let mut reader = self.reader.lock().unwrap_or_else(PoisonError::into_inner);
            let passed = match frame.map(Frame::into_data) {
                Some(Ok(data)) => reader.push(data),
                Some(Err(trailers)) => return Poll::Ready(Some(Ok(trailers))),
                None => reader.finish(),
            };
            if !passed.is_empty() {
                return Poll::Ready(Some(Ok(Frame::data(passed))));
            }
        }
        Poll::Ready(None)
    }

    fn is_end_stream(&self) -> bool {
        self.has_ended || !self.leaves_out && self.source.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        if self.leaves_out { SizeHint::default() } else { self.source.size_hint() }
    }
}
