use std::future::poll_fn;
use std::pin::Pin;
use std::task::Poll;

use bytes::Bytes;
use h2::{Reason, SendStream};
use http_body::{Body, Frame};

use super::SEND_BUFFER;
use crate::body::{BodyError, SendError};
use crate::memory::Budget;

/// Sends `body` as fast as the peer reads it. If the body fails, the stream is reset with `reason`.
pub(crate) async fn send_body(
    stream: &mut SendStream<Bytes>,
    body: &mut (impl Body<Data = Bytes, Error = BodyError> + Unpin),
    reason: Reason,
    memory: &'static Budget,
) -> Result<(), SendError> {
    let mut queued = memory.count(0);
    loop {
        let next = poll_fn(|cx| match stream.poll_reset(cx) {
            Poll::Ready(_) => Poll::Ready(Err(SendError::Socket)),
            Poll::Pending => Pin::new(&mut *body).poll_frame(cx).map(Ok),
        });
        let ended = match next.await?.map(|frame| frame.map(Frame::into_data)) {
            Some(Ok(Ok(data))) if body.is_end_stream() => {
                return send_data(stream, data, true).await;
            }
            Some(Ok(Ok(data))) => {
                queued.set(SEND_BUFFER.min(queued.bytes() + data.len()));
                send_data(stream, data, false).await?;
                continue;
            }
            Some(Ok(Err(last))) => stream.send_trailers(last.into_trailers().unwrap_or_default()),
            None => stream.send_data(Bytes::new(), true),
            Some(Err(_)) => {
                stream.send_reset(reason);
                return Err(SendError::Body);
            }
        };
        return ended.map_err(|_| SendError::Socket);
    }
}

/// Sends `data` as the peer's window allows. h2 by itself would queue all of it, whatever the window.
async fn send_data(
    stream: &mut SendStream<Bytes>,
    mut data: Bytes,
    is_last: bool,
) -> Result<(), SendError> {
    loop {
        stream.reserve_capacity(data.len());
        while stream.capacity() == 0 && !data.is_empty() {
            poll_fn(|cx| stream.poll_capacity(cx))
                .await
                .and_then(Result::ok)
                .ok_or(SendError::Socket)?;
        }
        let piece = data.split_to(stream.capacity().min(data.len()));
        stream.send_data(piece, is_last && data.is_empty()).map_err(|_| SendError::Socket)?;
        if data.is_empty() {
            return Ok(());
        }
    }
}
