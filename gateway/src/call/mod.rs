//! One call, from its head to its answer.
//!
//! `admit` has it routed (`route`), decided (`decide`) and rewritten for its backend (`rewrite`),
//! and runs its `policies`. `forward` sends it, and `answer` relays what comes back.

mod additions;
mod admit;
mod allowance;
mod answer;
mod client;
mod decide;
mod forward;
mod forwarded;
mod headers;
mod location;
mod permit;
mod policies;
mod record;
mod rewrite;
mod route;
mod scopes;
mod timer;
mod upload;
mod via;

use bytes::Bytes;
use http::header::CONTENT_LENGTH;
use http::{HeaderMap, HeaderValue, Request, Response, StatusCode};
use keygate_snapshot::run::{Chain, Kept, Reply, Stop};

use self::admit::Admitted;
use self::allowance::Allowance;
pub(crate) use self::answer::Answer;
pub(crate) use self::client::Client;
pub(crate) use self::headers::{asks_for_websocket, expects_continue};
use self::record::Record;
use crate::backend::Download;
use crate::body::RequestBody;
use crate::grpc::{self, Grpc};
use crate::http1::{Spellings, header_map_cache};
use crate::refusal::Refusal;

/// A request's head, as a listener has read it.
pub(crate) struct Arrival<'a> {
    pub request: &'a mut Request<()>,
    /// The request's at first, and the answer's at the end.
    pub spellings: &'a mut Spellings,
    pub head_bytes: usize,
}

/// What is known of a call whether it is admitted or not.
struct Call<'a> {
    client: &'a Client,
    record: Record,
    grpc: Option<Grpc>,
    /// These two go on whatever answer it gets.
    cors: HeaderMap,
    allowance: Option<Allowance>,
}

/// What a call gets in place of a backend's answer.
enum OwnAnswer {
    Refused(Refusal),
    /// By `returnResponse`, or to a preflight.
    Given(Box<Response<Bytes>>),
}

impl<R: Into<Refusal>> From<R> for OwnAnswer {
    fn from(refusal: R) -> Self {
        Self::Refused(refusal.into())
    }
}

impl From<Stop> for OwnAnswer {
    fn from(stop: Stop) -> Self {
        match stop {
            Stop::Refused(refused) => Refusal::Policy(refused).into(),
            Stop::Failed(why) => Refusal::PolicyError(why).into(),
            Stop::Answered(response) => Self::Given(response),
        }
    }
}

impl OwnAnswer {
    fn is_charged(&self) -> bool {
        !matches!(self, Self::Refused(refusal) if !refusal.is_charged())
    }
}

pub(crate) async fn answer(
    mut arrival: Arrival<'_>,
    body: RequestBody,
    client: &Client,
) -> Response<Answer> {
    let record = Record::start(client);
    let grpc = Grpc::of(arrival.request.headers(), record.started());
    let mut call = Call { client, record, grpc, cors: HeaderMap::new(), allowance: None };
    let own = match call.admit(&mut arrival).await {
        Ok(mut admitted) => match call.forward(&mut arrival, body, &admitted).await {
            Ok(mut response) => match call.prepare(&mut response, arrival.spellings, &mut admitted)
            {
                Ok(()) => return call.relay(response, admitted),
                Err(stop) => stop.into(),
            },
            Err(refusal) => {
                call.refund_unless_charged(&refusal);
                refusal.into()
            }
        },
        Err(own) => {
            header_map_cache::give(arrival.request.headers_mut());
            own
        }
    };
    *arrival.spellings = Spellings::default();
    match own {
        OwnAnswer::Refused(refusal) => call.refuse(refusal),
        OwnAnswer::Given(response) => call.give(*response),
    }
}

/// For a request whose head could not be read, but perhaps for its `Origin`.
pub(crate) fn answer_unreadable(
    refusal: Refusal,
    origin: Option<&HeaderValue>,
    client: &Client,
) -> Response<Answer> {
    let cors = route::global_cors(client.worker.shared.current.config.load().as_deref(), origin);
    Call { client, record: Record::of_unreadable(client), grpc: None, cors, allowance: None }
        .refuse(refusal)
}

impl Call<'_> {
    /// Makes a backend's answer the gateway's, and runs the outbound policies on it.
    fn prepare(
        &mut self,
        response: &mut Response<Download>,
        spellings: &mut Spellings,
        admitted: &mut Admitted,
    ) -> Result<(), Stop> {
        let (status, headers, kept) =
            (response.status(), response.headers_mut(), admitted.course.kept.take());
        let target = admitted.target();
        target.login.iter().for_each(|login| login.clean_answer(headers));
        if let Some(token) = target.token.as_ref().filter(|_| status == StatusCode::UNAUTHORIZED) {
            token.doubt(&self.client.worker.backends);
        }
        if admitted.course.became_head {
            headers.remove(CONTENT_LENGTH);
        }
        if headers::clean_response(headers, admitted.chains().any(Chain::has_cors)).has_location {
            location::rewrite(headers, admitted);
        }
        self.add_own(headers);
        if !admitted.chains().any(Chain::has_outbound) {
            return Ok(());
        }
        let paths = Some((target.url.base_path.as_str(), admitted.plan().entry.path.as_str()));
        let request = &mut kept.map_or_else(Kept::default, |kept| *kept);
        let mut reply = Reply { status, headers, spelling: spellings, request, paths };
        admitted.chains().try_for_each(|chain| chain.run_outbound(&mut reply))
    }

    fn add_own(&self, headers: &mut HeaderMap) {
        if !self.cors.is_empty() {
            headers::add(headers, self.cors.clone());
        }
        self.allowance.iter().for_each(|allowance| allowance.tell(headers));
    }

    fn relay(mut self, mut response: Response<Download>, admitted: Admitted) -> Response<Answer> {
        if response.status() == StatusCode::SWITCHING_PROTOCOLS {
            headers::upgrade(response.headers_mut());
        }
        self.record.answered(response.status());
        response.map(|body| Answer::relayed(body, admitted.permit, self.record, self.grpc))
    }

    fn refuse(mut self, refusal: Refusal) -> Response<Answer> {
        self.record.refused(&refusal);
        let mut response = Response::new(Answer::text(self.grpc.is_none().then(|| refusal.body())));
        *response.headers_mut() = header_map_cache::take();
        match self.grpc {
            Some(grpc) => grpc.refuse(refusal, response.headers_mut()),
            None => {
                *response.status_mut() = refusal.status();
                refusal.describe(response.headers_mut());
            }
        }
        self.add_own(response.headers_mut());
        response
    }

    fn give(mut self, mut response: Response<Bytes>) -> Response<Answer> {
        self.record.answered(response.status());
        if self.grpc.is_some() {
            grpc::own_answer(&mut response);
        }
        self.record.sent(response.body().len());
        self.add_own(response.headers_mut());
        response.map(|body| Answer::text(Some(body).filter(|body| !body.is_empty())))
    }
}
