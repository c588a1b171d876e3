//! A body that is decompressed, and has text replaced, while it streams.

use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use http::HeaderMap;
use http_body::{Body, Frame};
use keygate_body::{Next, Transform};
use keygate_policy::Message;

use crate::body::{BodyError, PolledFrame};

/// After this many steps that give nothing, other calls get a turn.
const MAX_IDLE_STEPS: usize = 16;

pub(super) struct Transformed<B> {
    /// Dropped at its end, since only then does a listener watch for a client that hangs up.
    source: Option<B>,
    transform: Transform,
    trailers: Option<HeaderMap>,
    has_ended: bool,
}

impl<B> Transformed<B> {
    pub(super) fn new(source: B, transform: Transform) -> Self {
        Self { source: Some(source), transform, trailers: None, has_ended: false }
    }
}

impl<B: Body<Data = Bytes, Error = BodyError> + Unpin> Transformed<B> {
    fn poll_source(&mut self, cx: &mut Context) -> Poll<Result<(), BodyError>> {
        let frame = match &mut self.source {
            Some(source) => ready!(Pin::new(source).poll_frame(cx)).transpose()?,
            None => None,
        };
        self.source.take_if(|source| frame.is_none() || source.is_end_stream());
        let data = match frame.map(Frame::into_data) {
            Some(Err(frame)) => {
                let (all, mut kept) = (frame.into_trailers().unwrap_or_default(), HeaderMap::new());
                for (name, value) in all.iter().filter(|(name, _)| !Message::describes_bytes(name))
                {
                    kept.append(name, value.clone());
                }
                (self.source, self.trailers) = (None, Some(kept));
                None
            }
            data => data.and_then(Result::ok),
        };
        Poll::Ready(Ok(self.transform.push(data)?))
    }
}

impl<B: Body<Data = Bytes, Error = BodyError> + Unpin> Body for Transformed<B> {
    type Data = Bytes;
    type Error = BodyError;

    fn poll_frame(mut self: Pin<&mut Self>, cx: &mut Context) -> PolledFrame {
        for _ in 0..MAX_IDLE_STEPS {
            match if self.has_ended { Next::End } else { self.transform.pull()? } {
                Next::Piece(piece) if piece.is_empty() => {}
                Next::Piece(piece) => return Poll::Ready(Some(Ok(Frame::data(piece)))),
                Next::NeedsInput => ready!(self.poll_source(cx))?,
                Next::End => {
                    self.has_ended = true;
                    return Poll::Ready(self.trailers.take().map(Frame::trailers).map(Ok));
                }
            }
        }
        cx.waker().wake_by_ref();
        Poll::Pending
    }
}
