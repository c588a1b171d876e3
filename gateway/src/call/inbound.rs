//! Step 2: the inbound policies, scope by scope, and then the limits that they have met.

use std::pin::pin;

use http::HeaderName;
use http::header::{CONTENT_LENGTH, TRAILER};
use keygate_policy::{Needs, Section};

use super::local_response::LocalResponse;
use super::state::{Admitted, Call};
use super::transformed::Transformed;
use super::whole_body::Unread;
use crate::body::RequestBody;

const LLM_FORMAT: HeaderName = HeaderName::from_static("x-keygate-llm");

impl Call<'_> {
    pub(super) async fn run_inbound(
        &mut self,
        admitted: &Admitted<'_>,
        body: &mut RequestBody,
    ) -> Result<(), LocalResponse> {
        let stand_in = self.client.worker.shared.options.stand_in;
        let Some((state, services)) = self.record.for_policies(&admitted.plans, admitted.hops)
        else {
            return Ok(());
        };
        let (uses_body, message) = (admitted.needs.has(Needs::BODIES), &mut state.request.message);
        message.is_tunnel = self.grpc.is_some() || matches!(body, RequestBody::WebSocket(_));
        message.has_no_body = matches!(body, RequestBody::Empty);
        match std::mem::replace(body, RequestBody::Empty) {
            RequestBody::Content(content) if uses_body => {
                services.body.set(Unread::Request(content))
            }
            other => *body = other,
        }
        let policies_and_limits = async {
            let mut outcome = admitted.chains().run(Section::Inbound, state, &services).await;
            if uses_body && outcome.is_ok() {
                outcome = state.finish_request(admitted.needs, &services).await;
            }
            let transform = outcome.and_then(|()| state.take_transform());
            let transform = transform.map_err(|stop| LocalResponse::of_stop(stop, &services));
            // A limit that stands before a policy that refuses the call still counts the call.
            if transform.as_ref().err().is_none_or(LocalResponse::is_charged) {
                let counted = services.count(std::mem::take(&mut state.charges)).await;
                counted.map_err(|stop| LocalResponse::of_stop(stop, &services))?;
                services.limits.borrow_mut().confirm();
            }
            transform
        };
        let transform =
            admitted.permit.guard(&self.client.timer, pin!(policies_and_limits)).await??;
        let message = &mut state.request.message;
        // The echo server then responds as that provider would.
        if let Some((llm, _)) = admitted.plan().entry.llm.zip(stand_in) {
            message
                .headers
                .extend(format!("{:?}", llm.format).parse().ok().map(|own| (LLM_FORMAT, own)));
        }
        let whole = if admitted.needs.has(Needs::KEPT_BODY) {
            message.body.clone()
        } else {
            message.body.take()
        };
        match (whole, services.body.take(), transform) {
            (Some(whole), ..) => {
                message.headers.insert(CONTENT_LENGTH, whole.len().into());
                message.headers.remove(TRAILER);
                *body = whole.into();
            }
            (_, Unread::Request(content), Some(transform)) => {
                *body = RequestBody::Content(Box::pin(Transformed::new(content, transform)));
            }
            (_, Unread::Request(content), None) => *body = RequestBody::Content(content),
            _ => {}
        }
        Ok(())
    }
}
