//! One call, from its head to its answer: `admit` it, run its policies, `forward` it.

mod admit;
mod body;
mod client;
mod headers;
mod permit;
mod refusal;
mod tunnel;

use std::convert::Infallible;
use std::rc::Rc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use http::header::CONNECTION;
use http::{HeaderMap, HeaderValue, Request, Response, StatusCode, Version};
use hyper::body::Incoming;
use keygate_snapshot::Protocol;

use self::admit::{Admitted, Outcome};
pub(crate) use self::body::{Answer, Upload};
pub(crate) use self::client::Client;
use self::permit::Permit;
pub(crate) use self::refusal::Refusal;
use crate::backend::Lease;
use crate::policy::Chain;
use crate::telemetry::Record;

/// What is known of a call whether it is admitted or not.
pub(crate) struct Call {
    client: Rc<Client>,
    record: Record,
    is_grpc: bool,
    /// For whatever answer it gets: CORS and allowance headers.
    extra: HeaderMap,
}

pub(crate) async fn answer(
    mut request: Request<Incoming>,
    client: Rc<Client>,
) -> Result<Response<Answer>, Infallible> {
    // Clients that are told to close move to another pod without a failed call.
    let closes =
        request.version() != Version::HTTP_2 && client.worker.shared.current.draining.load(Relaxed);
    let upgrade = headers::asks_for_websocket(&request).then(|| hyper::upgrade::on(&mut request));
    let mut call = Call {
        record: Record::start(&client),
        is_grpc: headers::is_grpc(request.headers()),
        extra: HeaderMap::new(),
        client,
    };
    let mut response = match call.admit(&mut request).await {
        Ok(Outcome::Preflight) => call.allow_preflight(),
        Ok(Outcome::Forward(admitted)) => {
            match forward(request, &admitted, &call, upgrade.is_some()).await {
                Ok((response, lease)) => call.relay(response, lease, admitted, upgrade),
                Err(refusal) => call.refuse(refusal),
            }
        }
        Err(refusal) => call.refuse(refusal),
    };
    if closes && response.status() != StatusCode::SWITCHING_PROTOCOLS {
        response.headers_mut().insert(CONNECTION, HeaderValue::from_static("close"));
    }
    Ok(response)
}

async fn forward(
    request: Request<Incoming>,
    admitted: &Admitted,
    call: &Call,
    is_websocket: bool,
) -> Result<(Response<Incoming>, Lease), Refusal> {
    let (upstream, entry) = (&admitted.served().upstream, &admitted.api.entry);
    let http2 = !is_websocket && (call.is_grpc || entry.backend.protocol == Protocol::Http2);
    let mut request = request.map(|body| Upload::new(body, &admitted.permit));
    if http2 {
        headers::for_http2(&mut request, upstream, call.is_grpc)?;
    } else {
        headers::for_http1(&mut request, is_websocket);
    }
    let deadline = call.record.started() + entry.timeout.duration();
    let mut sending = std::pin::pin!(call.client.worker.backends.send(upstream, request, http2));
    let mut now = call.record.started();
    loop {
        match tokio::time::timeout_at(deadline.min(now + Permit::RECHECK).into(), &mut sending)
            .await
        {
            Ok(Ok(answer)) => return Ok(answer),
            Ok(Err(failure)) => {
                admitted.permit.check()?;
                tracing::debug!(api = %entry.name, %failure, "the backend failed");
                return Err(Refusal::Backend(failure.reason()));
            }
            Err(_) => now = Instant::now(),
        }
        admitted.permit.check()?;
        if now >= deadline {
            return Err(Refusal::BackendTimeout);
        }
    }
}

impl Call {
    fn relay(
        mut self,
        mut response: Response<Incoming>,
        lease: Lease,
        admitted: Admitted,
        upgrade: Option<hyper::upgrade::OnUpgrade>,
    ) -> Response<Answer> {
        let tunnel = match (response.status() == StatusCode::SWITCHING_PROTOCOLS, upgrade) {
            (false, _) => None,
            (true, Some(client)) if headers::names_websocket(response.headers()) => {
                Some((client, hyper::upgrade::on(&mut response)))
            }
            (true, _) => return self.refuse(Refusal::Backend("backend_error")),
        };
        *response.version_mut() = Version::HTTP_11;
        let headers = response.headers_mut();
        headers::clean_response(headers, admitted.chains().any(Chain::has_cors));
        headers::add(headers, std::mem::take(&mut self.extra));
        admitted.chains().for_each(|chain| chain.run_outbound(headers));
        self.record.answered(response.status(), None);

        let Some((client, backend)) = tunnel else {
            let is_grpc = self.is_grpc;
            return response
                .map(|body| Answer::relayed(body, lease, admitted.permit, self.record, is_grpc));
        };
        headers::upgrade(response.headers_mut());
        let carry = tunnel::carry(client, backend, admitted.permit, self.record, self.client);
        tokio::task::spawn_local(carry);
        response.map(|_| Answer::text(None))
    }

    fn refuse(mut self, refusal: Refusal) -> Response<Answer> {
        self.record.answered(refusal.status(), Some(refusal.reason()));
        let mut response = refusal.response(self.is_grpc);
        headers::add(response.headers_mut(), self.extra);
        response
    }

    fn allow_preflight(mut self) -> Response<Answer> {
        self.record.answered(StatusCode::OK, None);
        let mut response = Response::new(Answer::text(None));
        *response.headers_mut() = self.extra;
        response
    }
}
