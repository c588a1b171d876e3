//! One call, from its head to its answer: `admit` it, run its policies, `forward` it.

mod admit;
mod body;
mod client;
mod headers;
mod permit;
mod refusal;
mod timer;

use std::time::Instant;

use http::{HeaderMap, Request, Response, StatusCode};
use keygate_snapshot::Protocol;

use self::admit::{Admitted, Outcome};
pub(crate) use self::body::{Answer, BodyError, Inflow, Upload};
pub(crate) use self::client::Client;
pub(crate) use self::headers::{asks_for_websocket, names_websocket};
use self::permit::Permit;
pub(crate) use self::refusal::Refusal;
use crate::backend::{Download, Manner};
use crate::http1::spare;
use crate::policy::Chain;
use crate::telemetry::Record;

/// What is known of a call whether it is admitted or not.
struct Call<'a> {
    client: &'a Client,
    record: Record,
    is_grpc: bool,
    /// For whatever answer it gets: CORS and allowance headers.
    extra: HeaderMap,
}

pub(crate) async fn answer(
    request: &mut Request<()>,
    inflow: Inflow,
    client: &Client,
) -> Response<Answer> {
    let mut call = Call {
        record: Record::start(client),
        is_grpc: headers::is_grpc(request.headers()),
        extra: HeaderMap::new(),
        client,
    };
    match call.admit(request).await {
        Ok(Outcome::Preflight) => call.allow_preflight(),
        Ok(Outcome::Forward(admitted)) => match call.forward(request, inflow, &admitted).await {
            Ok(response) => call.relay(response, admitted),
            Err(refusal) => call.refuse(refusal),
        },
        Err(refusal) => {
            spare::give(request.headers_mut());
            call.refuse(refusal)
        }
    }
}

impl Call<'_> {
    async fn forward(
        &self,
        request: &mut Request<()>,
        inflow: Inflow,
        admitted: &Admitted,
    ) -> Result<Response<Download>, Refusal> {
        let (upstream, entry) = (&admitted.served().upstream, &admitted.plan().entry);
        let manner = if matches!(inflow, Inflow::WebSocket(_)) {
            headers::upgrade(request.headers_mut());
            Manner::WebSocket
        } else if self.is_grpc || entry.backend.protocol == Protocol::Http2 {
            headers::for_http2(request, upstream, self.is_grpc)?;
            Manner::Http2
        } else {
            headers::for_http1(request);
            Manner::Http1
        };
        let (backends, (body, mishap)) =
            (&self.client.worker.backends, Upload::new(inflow, &admitted.permit));
        let mut sending = std::pin::pin!(backends.send(upstream, request, body, manner));
        let mut now = self.record.started();
        let deadline = now + entry.timeout.duration();
        while now < deadline {
            let pause = deadline.min(now + Permit::RECHECK);
            match self.client.timer.within(pause, sending.as_mut()).await {
                Some(Ok(answer)) => return Ok(answer),
                Some(Err(failure)) => {
                    admitted.permit.check()?;
                    mishap.check()?;
                    tracing::debug!(api = %entry.name, %failure, "the backend failed");
                    return Err(failure.into());
                }
                None => admitted.permit.check()?,
            }
            now = Instant::now();
        }
        Err(Refusal::BackendTimeout)
    }

    fn relay(mut self, mut response: Response<Download>, admitted: Admitted) -> Response<Answer> {
        let (status, headers) = (response.status(), response.headers_mut());
        headers::clean_response(headers, admitted.chains().any(Chain::has_cors));
        headers::add(headers, self.extra);
        admitted.chains().for_each(|chain| chain.run_outbound(headers));
        if status == StatusCode::SWITCHING_PROTOCOLS {
            headers::upgrade(headers);
        }
        self.record.answered(status);
        response.map(|body| Answer::relayed(body, admitted.permit, self.record, self.is_grpc))
    }

    fn refuse(mut self, refusal: Refusal) -> Response<Answer> {
        self.record.refused(&refusal);
        let mut response = refusal.response(self.is_grpc);
        headers::add(response.headers_mut(), self.extra);
        response
    }

    fn allow_preflight(mut self) -> Response<Answer> {
        self.record.answered(StatusCode::OK);
        let mut response = Response::new(Answer::text(None));
        *response.headers_mut() = self.extra;
        response
    }
}
