//! One scope's policies, built and ready to run.

use keygate_expression::{Budget, Compiler, Environment, Expression, Kind};

use super::cors::CorsRule;
use super::exchange::Exchange;
use super::item::{Item, NOT_FOR_CORS};
use super::list::Policies;
use super::reply::Reply;
use super::site::{Declarer, Needs, Site};
use super::stop::Stop;
use super::validate_jwt::{Issuers, KeySource, TokenCheck};
use crate::Invalid;
use crate::entry::{ApiEntry, Operation};

/// What an inbound policy does to a call.
pub(super) trait OnRequest: Send + Sync + 'static {
    fn run(&self, exchange: &mut Exchange) -> Result<(), Stop>;
}

/// What an outbound policy does to the backend's answer.
pub(super) trait OnResponse: Send + Sync + 'static {
    fn run(&self, reply: &mut Reply) -> Result<(), Stop>;
}

pub(super) enum InboundStep {
    Plain(Box<dyn OnRequest>),
    /// It may have to wait for its issuer's keys.
    Token(Box<TokenCheck>),
    /// It applies before the key is looked at.
    Cors(CorsRule),
}

pub(super) struct OutboundStep(Box<dyn OnResponse>);

impl<T: OnRequest> From<T> for InboundStep {
    fn from(step: T) -> Self {
        Self::Plain(Box::new(step))
    }
}

impl<T: OnResponse> From<T> for OutboundStep {
    fn from(step: T) -> Self {
        Self(Box::new(step))
    }
}

struct Link<S> {
    when: Option<Expression>,
    step: S,
    /// Such as `api:shop/orders inbound[2]`.
    place: String,
}

#[derive(Default)]
pub struct Chain {
    inbound: Vec<Link<InboundStep>>,
    outbound: Vec<Link<OutboundStep>>,
    has_cors: bool,
    is_a_products: bool,
    pub needs: Needs,
}

/// An Api's own chain, and those of its operations in their order.
#[non_exhaustive]
pub struct ApiChains {
    pub own: Chain,
    pub operations: Vec<Chain>,
}

impl ApiChains {
    /// A fault's field starts at the Api's `spec`.
    pub fn build(api: &ApiEntry) -> Result<Self, Invalid> {
        let mut compiler = Compiler::default();
        let mut build = |policies, declarer, operations| {
            let built = Chain::build_in(policies, declarer, Some((api, operations)), &mut compiler);
            built.map_err(|fault| fault.within("policies"))
        };
        let own = build(&api.policies, Declarer::Api(&api.name), &api.operations[..])?;
        let operations = api.operations.iter().enumerate().map(|(at, operation)| {
            let declarer = Declarer::Operation(&api.name, &operation.name);
            build(&operation.policies, declarer, &api.operations[at..=at])
                .map_err(|fault| fault.within(format!("operations[{at}]")))
        });
        Ok(Self { own, operations: operations.collect::<Result<_, _>>()? })
    }
}

impl Chain {
    /// For the global policies, or a Product's.
    pub fn build(policies: &Policies, declarer: Declarer) -> Result<Self, Invalid> {
        Self::build_in(policies, declarer, None, &mut Compiler::default())
    }

    fn build_in(
        policies: &Policies,
        declarer: Declarer,
        api: Option<(&ApiEntry, &[Operation])>,
        compiler: &mut Compiler,
    ) -> Result<Self, Invalid> {
        let (needs, limits) = Default::default();
        let site = &mut Site { declarer, api, is_outbound: false, needs, limits, compiler };
        let inbound = links("inbound", &policies.inbound, site, |Item { when, policy }, site| {
            let step = policy.build(site).map_err(|fault| fault.within(policy.kind()))?;
            let is_sound = when.is_none() || !matches!(step, InboundStep::Cors(_));
            Invalid::unless(is_sound, "when", NOT_FOR_CORS).map(|()| step)
        })?;
        site.is_outbound = true;
        let outbound = links("outbound", &policies.outbound, site, |Item { policy, .. }, site| {
            policy.build(site).map_err(|fault| fault.within(policy.kind()))
        })?;
        Ok(Self {
            has_cors: inbound.iter().any(|link| matches!(link.step, InboundStep::Cors(_))),
            is_a_products: matches!(declarer, Declarer::Product(_)),
            needs: site.needs,
            inbound,
            outbound,
        })
    }

    pub fn has_cors(&self) -> bool {
        self.has_cors
    }

    pub fn cors(&self) -> impl Iterator<Item = &CorsRule> {
        self.inbound.iter().filter_map(|link| match &link.step {
            InboundStep::Cors(rule) => Some(rule),
            _ => None,
        })
    }

    /// Where its `validateJwt` policies find their keys.
    pub fn key_sources(&self) -> impl Iterator<Item = &KeySource> {
        self.inbound.iter().filter_map(|link| match &link.step {
            InboundStep::Token(check) => Some(&check.source),
            _ => None,
        })
    }

    pub fn has_inbound(&self) -> bool {
        !self.inbound.is_empty()
    }

    pub fn has_outbound(&self) -> bool {
        !self.outbound.is_empty()
    }

    /// `judge` hears whether each item ran or was skipped, or how it stopped the call. The chain
    /// goes on for as long as that gives `Ok`.
    pub async fn run(
        &self,
        exchange: &mut Exchange<'_>,
        issuers: &impl Issuers,
        mut judge: impl FnMut(Result<bool, Stop>) -> Result<(), Stop>,
    ) -> Result<(), Stop> {
        // Behind a shared ingress, `Host` says who gets the credentials. That is not for a Product to say.
        let guards_host = self.is_a_products && self.needs.sets_host && exchange.has_credentials();
        let host = guards_host.then(|| exchange.host());
        for link in &self.inbound {
            let applies = link.applies(exchange, &exchange.memory.budget);
            let outcome = match (&applies, &link.step) {
                (Ok(true), InboundStep::Plain(step)) => step.run(exchange),
                (Ok(true), InboundStep::Token(check)) => {
                    Box::pin(check.run(exchange, issuers)).await
                }
                _ => Ok(()),
            };
            judge(outcome.map_err(|stop| link.placed(stop, "")).and(applies))?;
        }
        host.into_iter().for_each(|host| exchange.restore_host(host));
        Ok(())
    }

    pub fn run_outbound(&self, reply: &mut Reply) -> Result<(), Stop> {
        for link in &self.outbound {
            if link.applies(reply, reply.budget())? {
                link.step.0.run(reply).map_err(|stop| link.placed(stop, ""))?;
            }
        }
        Ok(())
    }
}

fn links<P, S>(
    list: &str,
    items: &[Item<P>],
    site: &mut Site,
    build: impl Fn(&Item<P>, &mut Site) -> Result<S, Invalid>,
) -> Result<Vec<Link<S>>, Invalid> {
    let link = |(at, item): (usize, &Item<P>)| {
        let within = |fault: Invalid| fault.within(format!("{list}[{at}]"));
        let when = item.when.as_ref().map(|text| site.expression("when", text, &[Kind::Bool]));
        Ok(Link {
            when: when.transpose().map_err(within)?,
            step: build(item, site).map_err(within)?,
            place: format!("{} {list}[{at}]", site.declarer),
        })
    };
    items.iter().enumerate().map(link).collect()
}

impl<S> Link<S> {
    fn applies(&self, call: &dyn Environment, budget: &Budget) -> Result<bool, Stop> {
        let Some(when) = &self.when else { return Ok(true) };
        when.holds(call, budget).map_err(|failure| self.placed(failure.into(), ".when"))
    }

    fn placed(&self, stop: Stop, field: &str) -> Stop {
        match stop {
            Stop::Failed(why) => Stop::Failed(format!("{}{field}: {why}", self.place)),
            other => other,
        }
    }
}
