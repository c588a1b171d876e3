//! Step 2: the inbound policies, scope by scope, and then the limits that they have met.

use std::pin::pin;

use keygate_policy::Section;

use super::local_response::LocalResponse;
use super::state::{Admitted, Call};
use crate::body::RequestBody;

impl Call<'_> {
    pub(super) async fn run_inbound(
        &mut self,
        admitted: &Admitted<'_>,
        body: &mut RequestBody,
    ) -> Result<(), LocalResponse> {
        let Some((state, services)) = self.record.for_policies(&admitted.plans, admitted.hops)
        else {
            return Ok(());
        };
        state.request.message.is_tunnel =
            self.grpc.is_some() || matches!(body, RequestBody::WebSocket(_));
        let policies_and_limits = async {
            let outcome = admitted.chains().run(Section::Inbound, state, &services).await;
            let outcome = outcome.map_err(|stop| LocalResponse::of_stop(stop, &services));
            // A limit that stands before a policy that refuses the call still counts the call.
            if outcome.as_ref().err().is_none_or(LocalResponse::is_charged) {
                let counted = services.count(std::mem::take(&mut state.charges)).await;
                counted.map_err(|stop| LocalResponse::of_stop(stop, &services))?;
                services.limits.borrow_mut().confirm();
            }
            outcome
        };
        admitted.permit.guard(&self.client.timer, pin!(policies_and_limits)).await??;
        if let Some(replacement) = state.request.message.body.take() {
            let headers = &mut state.request.message.headers;
            headers.insert(http::header::CONTENT_LENGTH, replacement.len().into());
            *body = replacement.into();
        }
        Ok(())
    }
}
