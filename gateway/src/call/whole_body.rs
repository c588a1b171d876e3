//! Reading all of a body for a policy, and sending a body that the gateway holds.

use std::future::poll_fn;
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::Bytes;
use futures::FutureExt;
use http_body::{Body, Frame, SizeHint};
use keygate_body::Buffer;
use keygate_policy::ReadError;
use tokio::time::timeout;

use super::broken_body::{refusal_of_download, refusal_of_upload};
use crate::backend::BackendBody;
use crate::body::{AnyBody, BodyError, PIECE_BYTES, PolledFrame};
use crate::refusal::Refusal;

/// The body that a call's policies may ask for.
#[derive(Default)]
pub(super) enum Unread {
    #[default]
    Nothing,
    Request(AnyBody),
    Response(BackendBody),
    /// Reading it has failed.
    Interrupted(Refusal),
}

impl Unread {
    /// The sender may pause for up to `patience` at a time. Trailers are dropped.
    pub(super) async fn read(
        &mut self,
        into: Buffer,
        patience: Duration,
    ) -> Result<Bytes, ReadError> {
        let outcome = match std::mem::take(self) {
            Self::Request(body) => read(body, into, patience).await.map_err(|error| {
                error.map_or(Refusal::UploadTimeout, |own| refusal_of_upload(&own))
            }),
            Self::Response(body) => read(body, into, patience).await.map_err(|error| {
                error.map_or(Refusal::BackendTimeout, |own| refusal_of_download(&own))
            }),
            Self::Nothing | Self::Interrupted(_) => Ok(Ok(into.finish())),
        };
        match outcome {
            Ok(read) => read.map_err(ReadError::Body),
            Err(refusal) => {
                *self = Self::Interrupted(refusal);
                Err(ReadError::Interrupted)
            }
        }
    }
}

/// The outer error is the sender's, and is `None` if it has paused for too long.
async fn read(
    mut body: impl Body<Data = Bytes, Error = BodyError> + Unpin,
    mut into: Buffer,
    patience: Duration,
) -> Result<Result<Bytes, keygate_body::BodyError>, Option<BodyError>> {
    // Before the first poll, which sends `100 Continue`.
    if let Err(error) = into.check_length(body.size_hint().lower()) {
        return Ok(Err(error));
    }
    while !body.is_end_stream() {
        let mut next = poll_fn(|cx| Pin::new(&mut body).poll_frame(cx));
        let frame = match poll_fn(|cx| Poll::Ready(next.poll_unpin(cx))).await {
            Poll::Ready(frame) => frame,
            Poll::Pending => timeout(patience, next).await.map_err(|_| None)?,
        };
        let Some(frame) = frame.transpose()? else { break };
        if let Err(error) = into.push(frame.into_data().unwrap_or_default()) {
            return Ok(Err(error));
        }
        tokio::task::coop::consume_budget().await;
    }
    Ok(Ok(into.finish()))
}

/// It goes out in pieces, so that a revocation can end it.
pub(super) struct HeldBody(pub Bytes);

impl Body for HeldBody {
    type Data = Bytes;
    type Error = BodyError;

    fn poll_frame(mut self: Pin<&mut Self>, _: &mut Context) -> PolledFrame {
        let length = self.0.len().min(PIECE_BYTES);
        Poll::Ready((length > 0).then(|| Ok(Frame::data(self.0.split_to(length)))))
    }

    fn is_end_stream(&self) -> bool {
        self.0.is_empty()
    }

    fn size_hint(&self) -> SizeHint {
        SizeHint::with_exact(self.0.len() as u64)
    }
}
