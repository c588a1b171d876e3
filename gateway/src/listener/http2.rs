//! An HTTP/2 client's calls, which hyper carries.

use std::convert::Infallible;
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll};

use bytes::Bytes;
use http::{Request, Response};
use http_body_util::BodyExt;
use hyper::body::{Body, Frame, Incoming, SizeHint};

use super::LINGER;
use crate::call::{self, Answer, BodyError, Client, Inflow};

pub(super) async fn answer(
    request: Request<Incoming>,
    client: Rc<Client>,
) -> Result<Response<Answer>, Infallible> {
    let (head, body) = request.into_parts();
    let inflow = match body.is_end_stream() {
        true => Inflow::Empty,
        false => Inflow::Body(Box::pin(RequestBody(Some(body)))),
    };
    Ok(call::answer(&mut Request::from_parts(head, ()), inflow, &client).await)
}

/// Dropping hyper's body before its end resets the stream, and curl then discards the answer.
/// What is left of this one is skipped first. It is `None` once it has ended.
struct RequestBody(Option<Incoming>);

impl Body for RequestBody {
    type Data = Bytes;
    type Error = BodyError;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context,
    ) -> Poll<Option<Result<Frame<Bytes>, BodyError>>> {
        let Some(body) = &mut self.0 else { return Poll::Ready(None) };
        let polled = Pin::new(body).poll_frame(cx);
        self.0.take_if(|_| matches!(polled, Poll::Ready(None)));
        polled.map_err(BodyError::from)
    }

    fn is_end_stream(&self) -> bool {
        self.0.as_ref().is_none_or(Incoming::is_end_stream)
    }

    fn size_hint(&self) -> SizeHint {
        self.0.as_ref().map_or(SizeHint::with_exact(0), Incoming::size_hint)
    }
}

impl Drop for RequestBody {
    fn drop(&mut self) {
        // There is no runtime if this is dropped with its worker.
        if let Some(mut rest) = self.0.take().filter(|body| !body.is_end_stream())
            && let Ok(runtime) = tokio::runtime::Handle::try_current()
        {
            let skipping = async move { while let Some(Ok(_)) = rest.frame().await {} };
            runtime.spawn(async { tokio::time::timeout(LINGER, skipping).await });
        }
    }
}
