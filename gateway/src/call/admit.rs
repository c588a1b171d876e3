//! The steps that can refuse a call before it reaches a backend, in their order.

use std::sync::Arc;
use std::sync::atomic::Ordering::Acquire;

use http::header::ORIGIN;
use http::{Request, Uri};
use keygate_snapshot::run::Chain;

use super::additions::Additions;
use super::allowance::Allowance;
use super::client::Front;
use super::decide::decide;
use super::permit::Permit;
use super::policies::{Course, Inbound};
use super::route::{self, Route};
use super::scopes::Scopes;
use super::{Arrival, Call, OwnAnswer, rewrite, via};
use crate::config::Config;
use crate::plans::{ApiPlan, Plans, Target};
use crate::refusal::Refusal;

pub(super) struct Admitted {
    plans: Arc<Plans>,
    scopes: Scopes,
    pub additions: Additions,
    pub front: Front,
    pub course: Course,
    pub permit: Permit,
}

impl Admitted {
    pub(super) fn plan(&self) -> &ApiPlan {
        &self.plans.apis[self.scopes.api]
    }

    pub(super) fn target(&self) -> &Target {
        let forwarding = self.plan().forwarding.as_ref();
        forwarding
            .expect("an Api that could not be built admits nothing")
            .target(self.course.backend)
    }

    pub(super) fn chains(&self) -> impl Iterator<Item = &Chain> {
        self.scopes.chains(&self.plans)
    }
}

impl Call<'_> {
    /// On success the request is as the backend is to get it, but for its framing and the
    /// credentials in its headers.
    pub(super) async fn admit(&mut self, arrival: &mut Arrival<'_>) -> Result<Admitted, OwnAnswer> {
        let Arrival { request, spellings, head_bytes } = arrival;
        let (client, worker, now) = (self.client, &*self.client.worker, self.record.time());
        let (current, limits) = (&worker.shared.current, &worker.shared.options.limits);
        // One revision decides the whole call.
        let (loads, config) = (current.loads.load(Acquire), current.config.load_full());
        let caller = client.caller(request.headers());
        self.record.describe(
            request,
            client,
            caller.address,
            config.as_ref().map(|config| &config.snapshot),
        );

        let checked = route::check_head(request, *head_bytes, limits);
        let uri = std::mem::take(request.uri_mut());
        let routed = checked.and_then(|()| self.route(config.as_deref(), request, &uri));
        let (config, route) = routed.inspect_err(|_| {
            self.cors = route::global_cors(config.as_deref(), request.headers().get(ORIGIN));
        })?;
        let Self { record, cors, .. } = self;
        let decided = decide(config, &route, request, caller.scheme, record, cors)?;
        // A preflight has its answer in `cors`.
        let decided = decided.ok_or_else(|| OwnAnswer::Given(Box::default()))?;
        let hops = via::hops(request.headers())?;
        record.take_turn(limits.calls_per_api, *head_bytes)?;

        let (api, version) = (&route.api.definition, request.version());
        let is_read = decided.scopes.chains(&config.plans).any(|chain| chain.needs.added_headers);
        let may_need_http2 = self.needs_http2(api, None) || !api.backends.is_empty();
        let mut additions = Additions::new(request.headers_mut(), is_read || may_need_http2);
        let front = rewrite::headers(
            request.headers_mut(),
            &mut additions,
            client,
            caller,
            &route,
            &decided,
        )?;
        let inbound = Inbound { config, route: &route, decided: &decided, caller, now };
        let mut charges = Vec::new();
        let outcome = inbound.run(request, spellings, &mut charges, worker).await;

        // A limit that comes before a policy that refuses has counted the call, as if run in order.
        if !charges.is_empty() && outcome.as_ref().err().is_none_or(OwnAnswer::is_charged) {
            let receipt = worker.counters.take(&mut charges, config.plans.built_at, now).await;
            let receipt = receipt.ok_or(Refusal::CountersUnavailable)?;
            self.allowance.insert(Allowance { charges, receipt }).check()?;
        }
        let course;
        (*request.uri_mut(), course) = outcome?;
        via::add(request.headers_mut(), &mut additions, version, hops)?;

        let (plans, scopes) = (config.plans.clone(), decided.scopes);
        let permit = Permit::new(
            client.worker.clone(),
            route.plan.clone(),
            decided.credential,
            decided.context,
            loads,
        );
        Ok(Admitted { plans, scopes, additions, front, course, permit })
    }

    fn route<'a>(
        &mut self,
        config: Option<&'a Config>,
        request: &Request<()>,
        uri: &'a Uri,
    ) -> Result<(&'a Config, Route<'a>), Refusal> {
        let config = config.ok_or(Refusal::NotReady)?;
        if self.client.worker.shared.current.is_too_stale() {
            return Err(Refusal::Stale);
        }
        let route = Route::find(config, request, uri)?;
        self.record.routed(route.plan);
        Ok((config, route))
    }

    /// For an admitted call that gets the gateway's own answer after all.
    pub(super) fn refund_unless_charged(&mut self, refusal: &Refusal) {
        if let Some(Allowance { charges, receipt }) =
            self.allowance.take_if(|_| !refusal.is_charged())
        {
            self.client.worker.counters.refund(&charges, &receipt, self.record.time());
        }
    }
}
