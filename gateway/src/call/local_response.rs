//! A response that the gateway makes in place of a backend's.

use bytes::Bytes;
use http::{HeaderValue, Response};
use keygate_policy::Stop;

use super::response_body::ResponseBody;
use super::services::CallServices;
use super::state::Call;
use super::whole_body::Unread;
use crate::grpc;
use crate::http1::header_map_cache;
use crate::refusal::Refusal;

pub(super) enum LocalResponse {
    Refused(Refusal),
    /// By `returnResponse`, or to a preflight.
    Given(Box<Response<Bytes>>),
}

impl<R: Into<Refusal>> From<R> for LocalResponse {
    fn from(refusal: R) -> Self {
        Self::Refused(refusal.into())
    }
}

impl LocalResponse {
    pub(super) fn of_stop(stop: Stop, services: &CallServices) -> Self {
        match stop {
            Stop::Refused(refusal) => Refusal::Policy(refusal).into(),
            Stop::Responded(response) => Self::Given(response),
            Stop::Failed(why) => Refusal::PolicyError(why).into(),
            Stop::Limited => services.limits.borrow().refusal().into(),
            Stop::Interrupted => match services.body.take() {
                Unread::Interrupted(refusal) => refusal.into(),
                _ => Refusal::Malformed.into(),
            },
        }
    }

    /// Whether the limits that the inbound policies have met count the call.
    pub(super) fn is_charged(&self) -> bool {
        !matches!(self, Self::Refused(refusal) if !refusal.is_charged() || matches!(refusal, Refusal::ClientLeft))
    }
}

impl Call<'_> {
    pub(super) fn refuse(mut self, refusal: Refusal) -> Response<ResponseBody> {
        self.record.refund_unless_charged(&refusal);
        self.record.refused(&refusal, refusal.status());
        let body = if self.grpc.is_none() { self.record.body_of(&refusal) } else { Bytes::new() };
        let mut response = Response::new(ResponseBody::whole(body));
        *response.headers_mut() = header_map_cache::take();
        match self.grpc {
            Some(grpc) => grpc.refuse(refusal, response.headers_mut()),
            None => {
                *response.status_mut() = refusal.status();
                if matches!(refusal, Refusal::Quota { .. })
                    && self.record.api().is_some_and(|api| api.entry.llm.is_some())
                {
                    response
                        .headers_mut()
                        .insert("x-should-retry", HeaderValue::from_static("false"));
                }
                refusal.describe(response.headers_mut());
            }
        }
        self.add_gateway_headers(response.headers_mut());
        response
    }

    pub(super) fn give(mut self, response: Response<Bytes>) -> Response<ResponseBody> {
        self.record.responded(response.status());
        self.send_policy_response(response)
    }

    /// For what `returnResponse` gave, once the call's outcome has been recorded.
    pub(super) fn send_policy_response(
        mut self,
        mut response: Response<Bytes>,
    ) -> Response<ResponseBody> {
        if self.grpc.is_some() {
            grpc::from_policy_response(&mut response);
        }
        self.record.sent(response.body().len());
        self.add_gateway_headers(response.headers_mut());
        response.map(ResponseBody::whole)
    }
}
