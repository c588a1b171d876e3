//! The types with which the second release's `keygate explain` runs policies. Each wraps its
//! successor in `keygate-policy`.

use std::borrow::Cow;
use std::net::IpAddr;
use std::sync::Arc;

use http::header::HOST;
use http::{HeaderMap, HeaderValue, Method, Response};
use keygate_core::{FieldError, Path};
use keygate_policy::spec::Policies;
use keygate_policy::{
    self as policy, CallOut, CallOutError, CallOutResult, CallState, CorsRule, Counter, Facts,
    KeySource, PolicyRefusal, PolicyScope, Section, Services, Span, Verification, Wait,
};

use crate::access::Context;
use crate::entry::ApiEntry;
use crate::identity::add_admitted_facts;
use crate::operation::Route;

pub struct Routed<'a> {
    pub method: Method,
    pub scheme: &'a str,
    pub host: &'a HeaderValue,
    pub path: &'a Path<'a>,
    pub route: Route<'a>,
    pub context: Context<'a>,
    pub address: Option<IpAddr>,
    pub now: i64,
}

#[derive(Clone)]
pub struct Charge {
    pub counter: Counter,
    pub is_quota: bool,
    pub is_sliding: bool,
    pub calls: u64,
    pub period: Option<i64>,
    pub left: Option<i64>,
}

impl Charge {
    fn at(now: i64) -> impl Fn(policy::Charge) -> Self {
        move |policy::Charge { counter, allowance, span, is_quota, .. }| Self {
            counter,
            is_quota,
            is_sliding: matches!(span, Span::Sliding { .. }),
            calls: allowance,
            period: span.period(),
            left: span.time_left(now),
        }
    }
}

#[non_exhaustive]
pub struct Exchange<'a> {
    pub headers: &'a mut HeaderMap,
    pub query: Option<Cow<'a, str>>,
    pub path: Option<String>,
    pub method: Option<Method>,
    pub backend: Option<usize>,
    pub has_set_host: bool,
    pub charges: Vec<Charge>,
    state: CallState,
}

impl<'a> Exchange<'a> {
    pub fn new(
        routed: &'a Routed<'a>,
        headers: &'a mut HeaderMap,
        query: Option<Cow<'a, str>>,
        _header_case: &'a mut (),
    ) -> Self {
        let Routed { method, scheme, host, path, route, context, address, now } = routed;
        let mut facts = Facts::new(method.clone(), scheme, (*host).clone(), *address, *now);
        add_admitted_facts(&mut facts, *route, path, *context);
        let state = CallState::new(facts, HeaderMap::new(), query.as_deref().map(Into::into));
        let (path, method, backend, has_set_host, charges) = Default::default();
        Self { headers, query, path, method, backend, has_set_host, charges, state }
    }

    fn copy_to_state(&mut self) {
        let request = &mut self.state.request;
        request.message.headers.clone_from(self.headers);
        request.query = self.query.as_deref().map(Into::into);
        if !self.has_set_host {
            request.message.headers.insert(HOST, self.state.facts.host.clone());
        }
    }

    fn copy_from_state(&mut self) {
        let request = &self.state.request;
        self.headers.clone_from(&request.message.headers);
        self.has_set_host = request.has_policy_host();
        if !self.has_set_host {
            self.headers.remove(HOST);
        }
        (self.query, self.path) = (request.query.clone().map(Into::into), request.path.clone());
        (self.method, self.backend) = (request.method.clone(), request.backend);
        self.charges.extend(self.state.charges.drain(..).map(Charge::at(self.state.facts.now)));
    }
}

#[derive(Debug)]
pub enum Stop {
    Refused(Arc<PolicyRefusal>),
    Answered(Box<Response<bytes::Bytes>>),
    Failed(String),
}

impl From<policy::Stop> for Stop {
    fn from(stop: policy::Stop) -> Self {
        match stop {
            policy::Stop::Refused(refusal) => Self::Refused(refusal),
            policy::Stop::Responded(response) => Self::Answered(response),
            policy::Stop::Failed(why) => Self::Failed(why),
            policy::Stop::Limited => Self::Failed("a limit is used up".into()),
            policy::Stop::Interrupted => Self::Failed("a dry run has no body".into()),
        }
    }
}

pub trait Issuers {
    fn verify(&self, source: &KeySource, token: &str) -> impl Future<Output = Verification>;
}

/// It counts no limit, and gives the charges back to the exchange.
struct IssuersOnly<'a, I>(&'a I, std::cell::RefCell<Vec<policy::Charge>>);

impl<I: Issuers> Services for IssuersOnly<'_, I> {
    fn hold_limits(&self, charges: Vec<policy::Charge>) -> Wait<'_, Result<(), policy::Stop>> {
        self.1.borrow_mut().extend(charges);
        Box::pin(async { Ok(()) })
    }

    fn enter(&self, _: Counter, _: u32) -> bool {
        true
    }

    fn verify_token(&self, _: &KeySource, _: &str) -> Option<Verification> {
        None
    }

    fn fetch_keys_and_verify_token<'a>(
        &'a self,
        source: &'a KeySource,
        token: &'a str,
    ) -> Wait<'a, Verification> {
        Box::pin(self.0.verify(source, token))
    }

    fn call_out(&self, _: CallOut) -> Wait<'_, CallOutResult> {
        Box::pin(async { Err(CallOutError::Failed("a dry run sends nothing".into())) })
    }

    fn call_out_in_background(&self, _: CallOut) {}

    fn read_body(
        &self,
        into: keygate_body::Buffer,
    ) -> Wait<'_, Result<bytes::Bytes, policy::ReadError>> {
        Box::pin(async { Ok(into.finish()) })
    }

    fn test_secret(&self, _: &str, _: &dyn Fn(&[u8]) -> bool) -> Option<bool> {
        None
    }
}

pub struct Chain(policy::Chain);

impl Chain {
    pub fn build(policies: &Policies, scope: PolicyScope) -> Result<Self, FieldError> {
        policy::Chain::compile(policies, scope).map(Self)
    }

    pub fn cors(&self) -> impl Iterator<Item = &CorsRule> {
        self.0.cors()
    }

    /// `judge` hears whether each inbound policy ran, was skipped or stopped the call. The chain goes
    /// on for as long as `judge` returns `Ok`.
    pub async fn run(
        &self,
        exchange: &mut Exchange<'_>,
        issuers: &impl Issuers,
        mut judge: impl FnMut(Result<bool, Stop>) -> Result<(), Stop>,
    ) -> Result<(), Stop> {
        let services = IssuersOnly(issuers, Vec::new().into());
        for policy in self.0.list(Section::Inbound) {
            exchange.copy_to_state();
            let outcome = policy.run(&mut exchange.state, &services).await;
            exchange.state.charges.splice(..0, services.1.take());
            exchange.copy_from_state();
            judge(outcome.map_err(Into::into))?;
        }
        Ok(())
    }
}

#[non_exhaustive]
pub struct ApiChains {
    pub own: Chain,
    pub operations: Vec<Chain>,
}

impl ApiChains {
    pub fn build(api: &ApiEntry) -> Result<Self, FieldError> {
        let policy::ApiChains { own, operations, .. } = api.compile_policies()?;
        Ok(Self { own: Chain(own), operations: operations.into_iter().map(Chain).collect() })
    }
}
