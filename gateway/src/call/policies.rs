//! Running a call's inbound policies, and making of their result the request for its backend.

use std::borrow::Cow;

use http::header::HOST;
use http::{HeaderName, HeaderValue, Method, Request, Uri};
use keygate_snapshot::run::{
    Charge, Exchange, Kept, Routed, Spelling, Stop, is_echoed, withhold_admin_keys,
};

use super::client::Caller;
use super::decide::Decided;
use super::route::Route;
use super::{OwnAnswer, rewrite};
use crate::config::Config;
use crate::http1::Spellings;
use crate::issuers::Verifier;
use crate::refusal::Refusal;
use crate::worker::Worker;

/// What policies have made of a call, beside its headers and its method.
#[derive(Default)]
pub(super) struct Course {
    /// A position in the Api's `backends`.
    pub backend: Option<usize>,
    /// The `Host` that a policy gave the backend.
    pub alias: Option<Box<HeaderValue>>,
    pub kept: Option<Box<Kept>>,
    /// The backend gets `HEAD`, and the client expects a body.
    pub became_head: bool,
}

pub(super) struct Inbound<'a> {
    pub config: &'a Config,
    pub route: &'a Route<'a>,
    pub decided: &'a Decided<'a>,
    pub caller: Caller,
    pub now: i64,
}

impl Inbound<'_> {
    /// Gives the backend's URL. `charges` gets the limits that were met, even if the call then ends.
    pub(super) async fn run(
        &self,
        request: &mut Request<()>,
        spellings: &mut Spellings,
        charges: &mut Vec<Charge>,
        worker: &Worker,
    ) -> Result<(Uri, Course), OwnAnswer> {
        let Self { config, route, decided, .. } = self;
        let (chains, mut query) =
            (decided.scopes.chains(&config.plans), route.query.map(Cow::Borrowed));
        // An admin's Api may be in a tenant's Product.
        let product = decided.scopes.product.and_then(|at| config.plans.products[at].as_ref());
        if !route.api.definition.admin || product.is_some_and(|chain| chain.needs.reads_request) {
            let headers = request.headers_mut();
            withhold_admin_keys(route.api, headers, &mut query, &config.snapshot, decided.holder);
        }
        let (mut course, mut path) = (Course::default(), None);
        if chains.clone().any(|chain| chain.has_inbound() || chain.needs.request_kept) {
            let routed = self.routed(request.method());
            let mut exchange = Exchange::new(&routed, request.headers_mut(), query, spellings);
            let verdict = self.run_chains(&mut exchange, worker).await;
            *charges = std::mem::take(&mut exchange.charges);
            verdict?;
            course.kept =
                chains.clone().any(|chain| chain.needs.request_kept).then(|| exchange.keep());
            let Exchange { headers, backend, has_set_host, method, .. } = exchange;
            (course.backend, path) = (backend, exchange.path);
            if has_set_host {
                course.alias = headers.get(HOST).cloned().map(Box::new);
            } else if backend.is_some() {
                headers.insert(HOST, decided.forwarding.target(backend).upstream.host.clone());
            }
            // One that no policy has changed is borrowed from the route, and needs no copy.
            query = exchange.query.map(|query| match (query, route.query) {
                (Cow::Borrowed(same), Some(own)) if std::ptr::eq(same, own) => Cow::Borrowed(own),
                (changed, _) => Cow::Owned(changed.into_owned()),
            });
            if let Some(method) = method {
                course.became_head = method == Method::HEAD && routed.method != Method::HEAD;
                *request.method_mut() = method;
            }
        }
        let target = decided.forwarding.target(course.backend);
        if target.login.is_some() && is_echoed(request.method()) {
            return Err(Refusal::Trace.into());
        }
        let rest =
            path.as_deref().unwrap_or_else(|| route.api.forwarded_to(course.backend, &route.path));
        Ok((rewrite::target(target, rest, query)?, course))
    }

    fn routed(&self, method: &Method) -> Routed<'_> {
        Routed {
            method: method.clone(),
            scheme: self.caller.scheme,
            host: &self.route.host,
            path: &self.route.path,
            route: self.decided.operation,
            context: self.decided.context,
            address: self.caller.address,
            now: self.now,
        }
    }

    async fn run_chains(&self, exchange: &mut Exchange<'_>, worker: &Worker) -> Result<(), Stop> {
        let plans = &self.config.plans;
        let verifier = Verifier {
            key_sets: &plans.key_sets,
            verified: &worker.verified,
            backends: &worker.backends,
        };
        for chain in self.decided.scopes.chains(plans).filter(|chain| chain.has_inbound()) {
            chain.run(exchange, &verifier, |outcome| outcome.map(drop)).await?;
        }
        Ok(())
    }
}

impl Spelling for Spellings {
    fn set(&mut self, name: &HeaderName, spelling: &str) {
        self.set(name, spelling);
    }
}
