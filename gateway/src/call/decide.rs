//! Step 1: where a call is going, whose it is, and whether it may go on to its policies.

use std::borrow::Cow;
use std::sync::atomic::Ordering::Acquire;

use http::header::ORIGIN;
use http::{Request, Uri};
use keygate_core::header::clean_request;
use keygate_policy::{CallState, Needs};
use keygate_snapshot::request::{add_admitted_facts, identity_headers, withhold_admin_keys};
use keygate_snapshot::{Context, Credential, Denial, Holder, Route as Operation};

use super::additions::Additions;
use super::client::Caller;
use super::local_response::LocalResponse;
use super::permit::Permit;
use super::policies::Policies;
use super::route::{self, Route};
use super::scopes::ScopeIndexes;
use super::state::{Admitted, Call, RequestHead};
use super::via;
use crate::config::Config;
use crate::refusal::Refusal;

/// The access decision on a call that it admits.
struct Access<'a> {
    credential: Credential,
    /// Whose key the call carries, even if that key is ignored.
    holder: Option<Holder<'a>>,
    context: Context<'a>,
    scopes: ScopeIndexes,
    operation: Operation<'a>,
}

impl Call<'_> {
    /// One revision decides the whole call. `uri` has been taken out of the request.
    pub(super) fn decide<'uri>(
        &mut self,
        head: &mut RequestHead,
        uri: &'uri Uri,
    ) -> Result<Admitted<'uri>, LocalResponse> {
        let current = &self.client.worker.shared.current;
        let (loads, config) = (current.loads.load(Acquire), current.config.load());
        let config = config.as_deref();
        let caller = self.client.caller(head.request.headers());
        let snapshot = config.map(|config| &config.snapshot);
        self.record.report.describe((head.request, uri), (self.client, caller), snapshot);

        let local = match self.route(config, head, uri) {
            Ok((config, route)) => match self.check_access(config, &route, head.request, caller) {
                Ok(Some(access)) => {
                    return Ok(self.admit(config, route, access, head, caller, loads)?);
                }
                // A preflight's whole response is in `self.cors`.
                Ok(None) => return Err(LocalResponse::Given(Box::default())),
                Err(refusal) => refusal,
            },
            Err(refusal) => {
                self.cors = route::global_cors(config, head.request.headers().get(ORIGIN));
                refusal
            }
        };
        if let Some(config) = config {
            self.prepare_for_on_error(config, head.request, uri);
        }
        Err(local.into())
    }

    fn route<'a, 'uri>(
        &mut self,
        config: Option<&'a Config>,
        head: &RequestHead,
        uri: &'uri Uri,
    ) -> Result<(&'a Config, Route<'a, 'uri>), Refusal> {
        let shared = &self.client.worker.shared;
        route::check_head(head.request, uri, head.head_bytes, &shared.options.limits)?;
        let config = config.ok_or(Refusal::NotReady)?;
        if shared.current.is_too_stale() {
            return Err(Refusal::Stale);
        }
        let route = Route::find(config, head.request, uri)?;
        // A proxy that asks has routed the call by its path as it came.
        match self.client.asked() {
            Some(_) if route.path.as_str() != uri.path() => {
                return Err(Denial::BadPath.into());
            }
            Some(asked) if !asked.api.allows(&route.api.definition.name) => {
                return Err(Refusal::OtherApi(route.api.definition.name.clone()));
            }
            _ => {}
        }
        self.record.routed(route.plan);
        Ok((config, route))
    }

    /// `None` for a preflight, which needs no key. A refusal comes only after CORS has set its headers.
    fn check_access<'a>(
        &mut self,
        Config { snapshot, plans }: &'a Config,
        route: &Route<'a, '_>,
        request: &Request<()>,
        caller: Caller,
    ) -> Result<Option<Access<'a>>, Refusal> {
        let credential = Credential::read(route.api, request.headers(), route.query);
        let decision = snapshot.decide(route.api, credential, self.record.time());
        self.record.report.identified(decision.holder);
        // A key that is ignored is not what the call is made under.
        self.record
            .bill(decision.outcome.map_or(decision.holder, |context| context.holder), route.api);
        let product = decision.outcome.ok().and_then(|context| context.product).map(|p| p.index);
        let Some((scopes, operation)) = route.scopes(request, product, plans, &mut self.cors)?
        else {
            self.record.bill(None, route.api);
            return Ok(None);
        };
        if route.plan.forwarding.is_none() || plans.global.is_none() {
            return Err(Denial::BrokenApi.into());
        }
        let context = decision.outcome.map_err(|denial| {
            let host = route.host.to_str().unwrap_or_default();
            Refusal::of_key(denial, caller.scheme, host, &route.api.definition)
        })?;
        if product.is_some_and(|product| plans.products[product].is_none()) {
            return Err(Denial::BrokenProduct.into());
        }
        self.record.admitted(scopes.operation, context);
        Ok(Some(Access { credential, holder: decision.holder, context, scopes, operation }))
    }

    /// Removes from the request what may not pass, adds who calls, and starts the permit.
    fn admit<'uri>(
        &mut self,
        Config { snapshot, plans }: &Config,
        route: Route<'_, 'uri>,
        Access { credential, holder, context, scopes, operation }: Access,
        head: &mut RequestHead,
        caller: Caller,
        loads: u64,
    ) -> Result<Admitted<'uri>, Refusal> {
        let (client, chains, api) = (self.client, scopes.chains(plans), &route.api.definition);
        let (needs, mut query) = (chains.needs(), route.query.map(Cow::Borrowed));
        let (method, hops) = (head.request.method().clone(), via::hops(head.request.headers()));
        let headers = head.request.headers_mut();
        let is_logged = (needs.has(Needs::LOG_FIELDS) || api.llm.is_some()) && holder.is_some();
        let key = is_logged.then(|| Credential::text(route.api, headers, route.query)).flatten();

        let has_http2 = route.plan.forwarding.as_ref().is_some_and(|own| own.has_http2);
        let may_need_http2 = self.grpc.is_some() || has_http2;
        let are_read = needs.has(Needs::ADDED_HEADERS) || client.asked().is_some();
        let mut additions = Additions::new(headers, are_read || may_need_http2);
        clean_request(headers, client.is_trusted());
        client.remove_forged_certificate(headers);
        withhold_admin_keys(route.api, chains.product, headers, &mut query, snapshot, holder);
        let origin = client.add_forwarding_headers(headers, &mut additions, caller, &route.host)?;
        identity_headers(&api.name, context, |name, text| {
            additions.add(headers, name, text.as_bytes())
        })?;

        if needs.has(Needs::STATE) {
            let mut facts = caller.facts(method, route.host.clone(), self.record.time());
            add_admitted_facts(&mut facts, operation, &route.path, context);
            if needs.has(Needs::CLIENT_CERTIFICATE) {
                facts.client_certificate = client.callers_certificate(headers);
            }
            let mut state =
                CallState::new(facts, std::mem::take(headers), query.take().map(Into::into));
            if needs.has(Needs::CACHE) {
                state.note_caller_credentials();
            }
            if let Some(forwarding) = &route.plan.forwarding
                && needs.has(Needs::BODIES | Needs::CALLS_OUT)
            {
                state.room = forwarding.room.clone();
            }
            self.record.policies = Some(Policies::new(state, key));
            self.on_error = needs.has(Needs::ON_ERROR).then(|| (plans.clone(), scopes));
        }
        let hops = hops?;
        let most_calls = client.worker.shared.options.limits.calls_per_api;
        self.record.acquire_api_slot(most_calls, head.head_bytes)?;
        let permit =
            Permit::new(client.worker.clone(), route.plan.clone(), credential, context, loads);
        let (plans, api, path) = (plans.clone(), route.api.index, route.path);
        Ok(Admitted { plans, api, scopes, needs, path, query, additions, origin, hops, permit })
    }
}
