//! A call that another proxy asks about. It takes the steps of any call, but for 3 and 4: in their
//! place the proxy is told what to change before it forwards the call itself.

use bytes::Bytes;
use http::header::{CONTENT_TYPE, ORIGIN};
use http::{HeaderMap, HeaderName, HeaderValue, Response, StatusCode};
use http_body::Body;
use http_body_util::BodyExt;
use keygate_policy::{Needs, preflight_method};
use keygate_snapshot::request::{Asker, Changes, CheckedCall};

use super::client::Client;
use super::local_response::LocalResponse;
use super::record::Record;
use super::response_body::ResponseBody;
use super::state::{Admitted, Call, RequestHead};
use crate::authz::{Question, Verdict, over_grpc, over_http};
use crate::body::RequestBody;
use crate::http1::{HeaderCase, head_bytes, header_map_cache};
use crate::memory::{KeptBytes, Priority};
use crate::refusal::Refusal;

/// What a `CheckRequest` may have besides the call's head: a certificate, metadata, part of a body.
const SPARE_BYTES: usize = 128 * 1024;

/// `proxy` is the connection that the question has come on.
pub(super) async fn respond(
    head: RequestHead<'_>,
    body: RequestBody,
    proxy: &Client,
) -> Response<ResponseBody> {
    *head.header_case = HeaderCase::default();
    if over_grpc::is_check(head.request) {
        header_map_cache::give(head.request.headers_mut());
        let question = read_message(body, proxy).await.and_then(over_grpc::read);
        let verdict = judge(question.map(|own| (Asker::EnvoyGrpc, own)), proxy).await;
        let mut response = Response::new(ResponseBody::grpc_message(over_grpc::write(verdict)));
        response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static("application/grpc"));
        return response;
    }
    drop(body);
    let asker = over_http::asker(head.request.uri().path()).map(|(asker, _)| asker);
    let question = asker.clone().and_then(|asker| Ok((asker, over_http::read(head.request)?)));
    over_http::write(asker.ok(), judge(question, proxy).await).map(ResponseBody::whole)
}

async fn read_message(body: RequestBody, proxy: &Client) -> Result<Bytes, Refusal> {
    let Some((mut body, _)) = body.into_parts() else { return Ok(Bytes::new()) };
    let (shared, _open) = (&proxy.worker.shared, proxy.activity.open_call());
    let most = shared.options.limits.header_bytes as usize + SPARE_BYTES;
    let reading = async {
        let mut whole = KeptBytes::new(most, shared.current.metrics.memory);
        while let Some(frame) = body.frame().await {
            let data = frame.map_err(|_| Refusal::ClientLeft)?.into_data().unwrap_or_default();
            if whole.exceeds_limit_with(&data) {
                return Err(Refusal::HeadTooLarge);
            } else if whole.as_slice().is_empty() && body.is_end_stream() {
                return Ok(data);
            } else if !whole.push(&data, Priority::Call) {
                return Err(Refusal::MemoryFull);
            }
        }
        Ok(Bytes::from_owner(whole))
    };
    let read = tokio::time::timeout(shared.options.limits.header_timeout, reading).await;
    read.unwrap_or(Err(Refusal::SlowHead))
}

async fn judge(question: Result<(Asker, Question), Refusal>, proxy: &Client) -> Verdict {
    let (asker, Question { api, mut request, address, is_secure, certificate, removed_by_proxy }) =
        match question {
            Ok(question) => question,
            Err(refusal) => {
                return refused(Call::new(proxy, Record::of_unreadable(proxy)).refuse(refusal));
            }
        };
    let client = &proxy.reported(asker, api, address, is_secure, certificate);
    let mut call = Call::new(client, Record::start(client));
    let (header_case, head_bytes) = (&mut HeaderCase::default(), head_bytes(&request));
    let header_names = Vec::from_iter(request.headers().keys().cloned());
    let is_preflight = preflight_method(&request).is_some();
    let uri = std::mem::take(request.uri_mut());
    let head = &mut RequestHead { request: &mut request, header_case, head_bytes };

    let local = match call.decide(head, &uri) {
        Ok(admitted) => {
            let (header_names, removed_by_proxy) = (&header_names[..], &removed_by_proxy[..]);
            let reported = CheckedCall { header_names, query: uri.query(), removed_by_proxy };
            match call.apply_policies(asker, &reported, head.request.headers(), &admitted).await {
                Ok(changes) => {
                    let mut for_client = HeaderMap::new();
                    call.add_gateway_headers(&mut for_client);
                    call.record.responded(StatusCode::OK);
                    return Verdict::Admitted { changes, for_client };
                }
                Err(local) => local,
            }
        }
        // Envoy takes only a 200 for consent, and sends this to the browser.
        Err(LocalResponse::Given(mut response)) if is_preflight && asker == Asker::EnvoyHttp => {
            *response.status_mut() = StatusCode::NO_CONTENT;
            return refused(call.give(*response));
        }
        Err(local) => local,
    };
    let refusal = match local {
        LocalResponse::Given(response) if client.can_be_refused_with(response.status()) => {
            return refused(call.give(*response));
        }
        LocalResponse::Given(_) => Refusal::NeedsProxy(asker.would_take_for_consent()),
        LocalResponse::Refused(refusal) => refusal,
    };
    refused(match call.on_error {
        None => call.refuse(refusal),
        Some(_) => Box::pin(call.run_on_error(refusal, "inbound", head.header_case)).await,
    })
}

fn refused(response: Response<ResponseBody>) -> Verdict {
    Verdict::Refused(response.map(ResponseBody::into_whole))
}

impl Call<'_> {
    /// `headers` are the request's, unless it has policies, whose state then has them.
    async fn apply_policies(
        &mut self,
        asker: Asker,
        reported: &CheckedCall<'_>,
        headers: &HeaderMap,
        admitted: &Admitted<'_>,
    ) -> Result<Changes, LocalResponse> {
        let has_origin = reported.header_names.contains(&ORIGIN);
        let checked = asker.check_policies(&admitted.plan().entry, admitted.chains(), has_origin);
        checked.map_err(Refusal::NeedsProxy)?;
        if admitted.needs.has(Needs::INBOUND) {
            Box::pin(self.run_inbound(admitted, &mut RequestBody::Empty)).await?;
        }
        let changes = match self.record.policies.as_ref().map(|own| &own.state.request) {
            Some(request) => {
                let edited = request.message.header_case.iter().map(|(name, _)| name);
                asker.changes(
                    reported,
                    (&request.message.headers, request.query.as_deref()),
                    edited,
                )
            }
            None => {
                let edited = std::iter::empty::<&HeaderName>();
                asker.changes(reported, (headers, admitted.query.as_deref()), edited)
            }
        };
        Ok(changes.map_err(Refusal::NeedsProxy)?)
    }
}
