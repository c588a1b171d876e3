//! Step 5: the `onError` policies, on a refusal or an error that the gateway responds with itself.

use bytes::Bytes;
use http::{HeaderValue, Request, Response, Uri};
use keygate_core::header::clean_request;
use keygate_policy::{CallError, Needs, PolicyResponse, Section, Stop, status_has_no_body};
use keygate_snapshot::request::state_of_refused;

use super::additions::Additions;
use super::headers;
use super::policies::Policies;
use super::response_body::ResponseBody;
use super::scopes::ScopeIndexes;
use super::state::Call;
use crate::config::Config;
use crate::http1::HeaderCase;
use crate::refusal::Refusal;

impl Call<'_> {
    /// For a call that is refused before it is admitted. It gets the global policies and its Api's.
    pub(super) fn prepare_for_on_error(
        &mut self,
        config: &Config,
        request: &mut Request<()>,
        uri: &Uri,
    ) {
        let api = self.record.api();
        let scopes = ScopeIndexes { api: api.map(|api| api.index), ..ScopeIndexes::default() };
        if !scopes.chains(&config.plans).needs().has(Needs::ON_ERROR) {
            return;
        }
        let caller = self.client.caller(request.headers());
        let host = headers::host(request, uri).unwrap_or(HeaderValue::from_static(""));
        let facts = caller.facts(request.method().clone(), host.clone(), self.record.time());
        let mut headers = std::mem::take(request.headers_mut());
        clean_request(&mut headers, self.client.is_trusted());
        self.client.remove_forged_certificate(&mut headers);
        let additions = &mut Additions::new(&mut headers, true);
        self.client.add_forwarding_headers(&mut headers, additions, caller, &host).ok();
        let state =
            state_of_refused(facts, api.map(|api| (&*api.entry, &api.outline)), uri, headers);
        self.record.policies = Some(Policies::new(state, None));
        self.on_error = Some((config.plans.clone(), scopes));
    }

    /// If a policy fails, the refusal is sent as it was.
    pub(super) async fn run_on_error(
        mut self,
        refusal: Refusal,
        section: &'static str,
        header_case: &mut HeaderCase,
    ) -> Response<ResponseBody> {
        self.record.refund_unless_charged(&refusal);
        let mut response = PolicyResponse::default();
        (response.status, response.message.body) =
            (refusal.status(), Some(self.record.body_of(&refusal)));
        refusal.clone().describe(&mut response.message.headers);
        self.add_gateway_headers(&mut response.message.headers);

        let Some((plans, mut scopes)) = self.on_error.take() else { return self.refuse(refusal) };
        let Some((state, services)) = self.record.for_policies(&plans, 0) else {
            return self.refuse(refusal);
        };
        // A key that is revoked during its call is treated like a key that was never valid.
        if refusal.is_invalid_key() {
            (scopes.product, scopes.operation) = (None, None);
            (state.facts.product, state.facts.subscription) = (None, None);
        }
        state.begin_on_error(describe(&refusal, section, state.stopped_by), response);
        let outcome = scopes.chains(&plans).run(Section::OnError, state, &services).await;
        let edited = state.response.take().unwrap_or_default();
        let status = match &outcome {
            Err(Stop::Responded(response)) => response.status(),
            _ => edited.status,
        };
        match outcome {
            Ok(()) | Err(Stop::Responded(_)) if !self.client.can_be_refused_with(status) => {
                self.record.report.on_error_failed("the asking proxy would take a 2xx for consent");
                self.refuse(refusal)
            }
            Ok(()) => self.send_edited(&refusal, edited, header_case),
            Err(Stop::Responded(response)) => {
                self.record.refused(&refusal, response.status());
                self.send_policy_response(*response)
            }
            Err(stop) => {
                if let Stop::Failed(why) = stop {
                    self.record.report.on_error_failed(&why);
                }
                self.refuse(refusal)
            }
        }
    }

    fn send_edited(
        mut self,
        refusal: &Refusal,
        PolicyResponse { mut message, status, .. }: PolicyResponse,
        header_case: &mut HeaderCase,
    ) -> Response<ResponseBody> {
        self.record.refused(refusal, status);
        self.record.limits.borrow().update_headers(&mut message.headers);
        message.header_case.iter().for_each(|(name, written)| header_case.set(name, written));
        let mut response = Response::new(Bytes::new());
        match self.grpc {
            Some(grpc) => grpc.refuse_as(refusal, status, &mut message.headers),
            None => {
                *response.status_mut() = status;
                *response.body_mut() =
                    message.body.filter(|_| !status_has_no_body(status)).unwrap_or_default();
            }
        }
        *response.headers_mut() = message.headers;
        response.map(ResponseBody::whole)
    }
}

/// `stopped_by` is the last policy that stopped the call, which a spent limit overrules.
fn describe(refusal: &Refusal, section: &'static str, stopped_by: &'static str) -> CallError {
    CallError {
        reason: refusal.public_reason(),
        message: refusal.message().into_owned(),
        section,
        policy: match refusal {
            Refusal::RateLimit { .. } => "rateLimit",
            Refusal::Quota { .. } | Refusal::QuotaHeld => "quota",
            Refusal::Cors => "cors",
            Refusal::Policy(_) | Refusal::PolicyError(_) => stopped_by,
            _ => "",
        },
    }
}
