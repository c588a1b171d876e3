//! The steps of a call, in their order.
//!
//! The steps that run policies are boxed, so that a call with no policies has a small future.

use http::{HeaderValue, Request, Response, Uri};
use keygate_policy::Needs;

use super::client::{Client, Port};
use super::local_response::LocalResponse;
use super::record::Record;
use super::response_body::ResponseBody;
use super::state::{Call, RequestHead};
use super::{check, route};
use crate::body::RequestBody;
use crate::grpc::Grpc;
use crate::http1::{HeaderCase, header_map_cache};
use crate::refusal::Refusal;

pub(crate) async fn respond(
    mut head: RequestHead<'_>,
    mut body: RequestBody,
    client: &Client,
) -> Response<ResponseBody> {
    if client.port == Port::Authz {
        return Box::pin(check::respond(head, body, client)).await;
    }
    let mut call = Call::new(client, Record::start(client));
    call.grpc = Grpc::of(head.request.headers(), call.record.started());
    let uri = std::mem::take(head.request.uri_mut());

    // `section` is what `onError` policies read as `error.section`.
    let (local, section) = 'steps: {
        let mut admitted = match call.decide(&mut head, &uri) {
            Ok(admitted) => admitted,
            Err(local) => {
                header_map_cache::give(head.request.headers_mut());
                break 'steps (local, "inbound");
            }
        };
        call.record.meter_upload(&mut body, admitted.needs.has(Needs::BYTES));
        if admitted.needs.has(Needs::INBOUND | Needs::BODIES)
            && let Err(local) = Box::pin(call.run_inbound(&admitted, &mut body)).await
        {
            break 'steps (local, "inbound");
        }
        let forwarded = if admitted.needs.has(Needs::CACHE) {
            Box::pin(call.forward_through_cache(&mut head, body, &mut admitted)).await
        } else if let Err(refusal) = call.finish_head(&mut head, &mut admitted) {
            Err(refusal)
        } else {
            call.forward(&mut head, body, &admitted).await
        };
        let mut response = match forwarded {
            Ok(response) => response,
            Err(refusal) => break 'steps (refusal.into(), "backend"),
        };
        call.clean_response(&mut response, &admitted);
        if admitted.needs.has(Needs::OUTBOUND) {
            match Box::pin(call.run_outbound(&mut response, head.header_case, &admitted)).await {
                Ok(None) => {}
                Ok(Some(replacement)) => {
                    return call.replace_body(response, replacement, admitted.permit);
                }
                Err(local) => break 'steps (local, "outbound"),
            }
        }
        return call.relay(response, admitted.permit);
    };
    *head.header_case = HeaderCase::default();
    match local {
        LocalResponse::Given(response) => call.give(*response),
        LocalResponse::Refused(refusal) if call.on_error.is_none() => call.refuse(refusal),
        LocalResponse::Refused(refusal) => {
            Box::pin(call.run_on_error(refusal, section, head.header_case)).await
        }
    }
}

/// For a request whose head could not be read, apart perhaps from its `Origin`.
pub(crate) async fn respond_to_unreadable(
    refusal: Refusal,
    origin: Option<&HeaderValue>,
    client: &Client,
) -> Response<ResponseBody> {
    let config = client.worker.shared.current.config.load_full();
    let mut call = Call::new(client, Record::of_unreadable(client));
    call.cors = route::global_cors(config.as_deref(), origin);
    if let Some(config) = config {
        call.prepare_for_on_error(&config, &mut Request::new(()), &Uri::default());
    }
    call.run_on_error(refusal, "inbound", &mut HeaderCase::default()).await
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Each connection that has a call in progress holds this future, and HTTP/2 moves it into a box.
    #[test]
    fn a_call_with_no_policies_has_a_small_future() {
        fn size_of_result<A, B, C, F>(_: impl Fn(A, B, C) -> F) -> usize {
            size_of::<F>()
        }
        let size = size_of_result(respond);
        assert!(size <= 2320, "it has grown to {size} bytes: box what few calls need");
    }
}
