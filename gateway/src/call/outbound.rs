//! Step 4: making a backend's response the gateway's, and running the outbound policies on it.

use std::pin::pin;

use bytes::Bytes;
use http::header::{CONTENT_LENGTH, TRAILER};
use http::{Method, Response, StatusCode};
use keygate_policy::{Needs, PolicyResponse, Section, status_has_no_body};

use super::local_response::LocalResponse;
use super::permit::Permit;
use super::response_body::ResponseBody;
use super::state::{Admitted, Call};
use super::transformed::Transformed;
use super::whole_body::{HeldBody, Unread};
use super::{headers, location, metered};
use crate::backend::BackendBody;
use crate::failover::Target;
use crate::http1::{HeaderCase, ReasonPhrase};

/// A body of up to this size fits in any client's buffers, so nothing has to watch it being sent.
const AT_ONCE_BYTES: usize = 16 * 1024;

impl Call<'_> {
    fn responder<'a>(&self, admitted: &'a Admitted) -> &'a Target {
        admitted.forwarding().pool(self.chosen_backend()).first()
    }

    /// Removes what may not reach the client, and adds the gateway's own headers.
    pub(super) fn clean_response(&self, response: &mut Response<BackendBody>, admitted: &Admitted) {
        let (headers, target) = (response.headers_mut(), self.responder(admitted));
        let state = self.record.policies.as_ref().map(|policies| &policies.state);
        // The backend has stated the length of a body that it did not send, and the client expects one.
        if state.is_some_and(|s| {
            s.request.method == Some(Method::HEAD) && s.facts.method != Method::HEAD
        }) {
            headers.remove(CONTENT_LENGTH);
        }
        if headers::clean_response(headers, !self.cors.is_empty()).has_location {
            let alias = state.and_then(|state| state.request.policy_host.as_ref());
            let api_path = &admitted.plan().entry.path;
            location::rewrite(headers, &target.url, alias, api_path, &admitted.origin);
        }
        self.add_gateway_headers(headers);
    }

    /// Returns the body that is to replace the backend's, if there is one.
    pub(super) async fn run_outbound(
        &mut self,
        response: &mut Response<BackendBody>,
        header_case: &mut HeaderCase,
        admitted: &Admitted<'_>,
    ) -> Result<Option<Bytes>, LocalResponse> {
        let (target, first_status) = (self.responder(admitted), response.status());
        let Some((state, services)) = self.record.for_policies(&admitted.plans, admitted.hops)
        else {
            return Ok(None);
        };
        metered::read_tokens(response, state)?;
        let edited = state.response.insert(PolicyResponse::default());
        (edited.status, edited.backend_path) =
            (first_status, Some(target.url.base_path.as_str().into()));
        edited.message.headers = std::mem::take(response.headers_mut());
        edited.message.is_tunnel =
            self.grpc.is_some() || first_status == StatusCode::SWITCHING_PROTOCOLS;
        let is_head = [Some(&state.facts.method), state.request.method.as_ref()]
            .contains(&Some(&Method::HEAD));
        edited.message.has_no_body = is_head || status_has_no_body(first_status);
        edited.is_partial = first_status == StatusCode::PARTIAL_CONTENT;
        if admitted.needs.has(Needs::BACKEND_URLS) {
            let (alias, api) = (state.request.policy_host.as_ref(), &admitted.plan().entry);
            edited.backend_urls = location::backend_urls(&target.url, alias, api, &admitted.origin);
        }
        if admitted.needs.has(Needs::RESPONSE_BODY) {
            services.body.set(Unread::Response(std::mem::take(response.body_mut())));
        }
        let outcome = {
            let policies = pin!(async {
                state.keep_backends_response(&services).await?;
                admitted.chains().run(Section::Outbound, state, &services).await
            });
            admitted.permit.guard(&self.client.timer, policies).await?
        };
        let transform = outcome.and_then(|()| state.take_transform());
        let transform = transform.map_err(|stop| LocalResponse::of_stop(stop, &services))?;
        if let Unread::Response(body) = services.body.take() {
            *response.body_mut() = match transform {
                Some(transform) => BackendBody::new(Transformed::new(body, transform)),
                None => body,
            };
        }

        let PolicyResponse { mut message, status, .. } = state.response.take().unwrap_or_default();
        message.body.iter().for_each(|_| drop(message.headers.remove(TRAILER)));
        message.header_case.iter().for_each(|(name, written)| header_case.set(name, written));
        *response.headers_mut() = message.headers;
        if status == first_status {
            return Ok(message.body.filter(|_| !status_has_no_body(status)));
        }
        *response.status_mut() = status;
        response.extensions_mut().remove::<ReasonPhrase>();
        Ok(match (status_has_no_body(first_status), status_has_no_body(status)) {
            (_, true) => Some(Bytes::new()),
            (true, false) => Some(message.body.unwrap_or_default()),
            (false, false) => message.body,
        })
    }

    /// Streams the backend's body to the client.
    pub(super) fn relay(
        mut self,
        mut response: Response<BackendBody>,
        permit: Permit,
    ) -> Response<ResponseBody> {
        if response.status() == StatusCode::SWITCHING_PROTOCOLS {
            headers::upgrade(response.headers_mut());
        }
        self.record.responded(response.status());
        self.record.limits.get_mut().update_headers(response.headers_mut());
        response.map(|body| ResponseBody::streamed(body, permit, self.record, self.grpc))
    }

    pub(super) fn replace_body(
        mut self,
        mut response: Response<BackendBody>,
        body: Bytes,
        permit: Permit,
    ) -> Response<ResponseBody> {
        response.headers_mut().remove(CONTENT_LENGTH);
        std::mem::take(response.body_mut()).discard();
        if body.len() > AT_ONCE_BYTES {
            return self.relay(response.map(|_| BackendBody::new(HeldBody(body))), permit);
        }
        self.record.responded(response.status());
        self.record.limits.get_mut().update_headers(response.headers_mut());
        self.record.sent(body.len());
        response.map(|_| ResponseBody::whole(body))
    }
}
