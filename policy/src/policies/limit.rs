//! `rateLimit` and `quota`, which differ in where their windows start and in how they refuse.
//! Running one adds a [`Charge`] to the call, which the gateway's counters then take.

use std::net::{IpAddr, Ipv6Addr};
use std::num::NonZeroU64;
use std::sync::Arc;

use keygate_core::schema::{self, is_default, rule, rules};
use keygate_core::{FieldError, Name, Period};
use keygate_expression::{Expression, MAX_LENGTH};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use crate::charge::{Charge, Cost, Counter, Span, Subject};
use crate::context::{CompileContext, PolicyScope};
use crate::state::CallState;
use crate::step::{Action, Policy, Step};
use crate::stop::Stop;

const ENDLESS: &str = "give a renewalPeriod, since counters by address have to end";
const BY_OR_KEY_RULE: &str = "!(has(self.by) && has(self.key))";
const BY_OR_KEY: &str = "give by or key, and not both";

/// Refuses calls beyond a rate with 429.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[schemars(extend("x-kubernetes-validations" = rule(BY_OR_KEY_RULE, BY_OR_KEY)))]
#[non_exhaustive]
pub struct RateLimit {
    /// Tells two rate limits in one list apart. A new name starts new counters.
    #[serde(default, skip_serializing_if = "is_default")]
    #[schemars(length(max = 63), pattern(schema::LABEL))]
    pub name: Option<String>,
    /// How many calls are admitted in each period.
    #[schemars(range(max = 1_000_000_000_000_u64))]
    pub calls: NonZeroU64,
    /// The period, such as 60s.
    pub renewal_period: Period,
    /// Whose calls are counted together: a Subscription's (the default), all of an Owner's, or a
    /// ClientIp's. The first two skip calls with no key.
    #[serde(default, skip_serializing_if = "is_default")]
    pub by: CountBy,
    /// In place of by: calls are counted together if this gives the same, in CEL, such as jwt.sub.
    #[serde(default, skip_serializing_if = "is_default")]
    #[schemars(length(min = 1, max = MAX_LENGTH))]
    pub key: Option<String>,
    /// A Fixed window (the default) starts with its first call. A Sliding one admits no more than
    /// calls in any period, wherever it starts.
    #[serde(default, skip_serializing_if = "is_default")]
    pub window: Window,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub enum Window {
    #[default]
    Fixed,
    Sliding,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub enum CountBy {
    #[default]
    Subscription,
    ClientIp,
    Owner,
}

/// Refuses calls with 403 once an allowance is used up.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[schemars(extend("x-kubernetes-validations" = rules(&[
    ("!has(self.by) || self.by != 'ClientIp' || has(self.renewalPeriod)", ENDLESS),
    (BY_OR_KEY_RULE, BY_OR_KEY),
])))]
#[non_exhaustive]
pub struct Quota {
    /// Tells two quotas in one list apart. A new name starts new counters.
    #[serde(default, skip_serializing_if = "is_default")]
    #[schemars(length(max = 63), pattern(schema::LABEL))]
    pub name: Option<String>,
    /// How many calls are admitted in each period.
    #[schemars(range(max = 1_000_000_000_000_u64))]
    pub calls: NonZeroU64,
    /// The period, such as 30d, in fixed windows from the subscription's start. By Owner,
    /// ClientIp or key, it starts with its first call. Unset: for life.
    #[serde(default, skip_serializing_if = "is_default")]
    pub renewal_period: Option<Period>,
    /// Whose calls are counted together: a Subscription's (the default), all of an Owner's, or a
    /// ClientIp's. The first two skip calls with no key.
    #[serde(default, skip_serializing_if = "is_default")]
    pub by: CountBy,
    /// In place of by: calls are counted together if this gives the same, in CEL, such as jwt.sub.
    #[serde(default, skip_serializing_if = "is_default")]
    #[schemars(length(min = 1, max = MAX_LENGTH))]
    pub key: Option<String>,
}

struct LimitStep {
    id: Arc<str>,
    is_quota: bool,
    is_sliding: bool,
    by: CountBy,
    /// With the Api or Product whose share of the pod's counters it uses.
    key: Option<(Expression, Name)>,
    calls: u64,
    /// In milliseconds.
    period: Option<i64>,
}

/// A limit's id is made of names alone, so that it outlives edits and restores.
fn id(kind: &str, scope: PolicyScope, name: &Option<String>) -> Arc<str> {
    format!("{kind}:{scope}:{}", name.as_deref().unwrap_or_default()).into()
}

impl RateLimit {
    /// A limit by subscription, with a fixed window.
    pub fn new(calls: NonZeroU64, renewal_period: Period) -> Self {
        let (name, by, key, window) = Default::default();
        Self { name, calls, renewal_period, by, key, window }
    }
}

impl Policy for RateLimit {
    const EXPLAINED_FIELDS: &[&str] = &["name", "calls", "renewalPeriod", "by", "key", "window"];

    fn compile(&self, context: &mut CompileContext) -> Result<Action, FieldError> {
        let Self { name, calls, renewal_period, by, key, window } = self.clone();
        let like = Quota { name, calls, renewal_period: Some(renewal_period), by, key };
        let is_sliding = window == Window::Sliding;
        let id = id(if is_sliding { "sliding" } else { "rate" }, context.scope, &self.name);
        Ok(LimitStep { id, is_quota: false, is_sliding, ..like.compile_as("rateLimit", context)? }
            .into())
    }
}

impl Policy for Quota {
    const EXPLAINED_FIELDS: &[&str] = &["name", "calls", "renewalPeriod", "by", "key"];

    fn compile(&self, context: &mut CompileContext) -> Result<Action, FieldError> {
        self.compile_as("quota", context).map(Into::into)
    }
}

impl Quota {
    /// A quota by subscription, for life.
    pub fn new(calls: NonZeroU64) -> Self {
        let (name, renewal_period, by, key) = Default::default();
        Self { name, calls, renewal_period, by, key }
    }

    fn compile_as(
        &self,
        kind: &'static str,
        context: &mut CompileContext,
    ) -> Result<LimitStep, FieldError> {
        let is_first = context.limits.insert((kind, self.name.clone()));
        FieldError::unless(is_first, "name", "give each limit of one kind its own name")?;
        let ends = self.by != CountBy::ClientIp || self.renewal_period.is_some();
        FieldError::unless(ends, "renewalPeriod", ENDLESS)?;
        FieldError::unless(self.key.is_none() || is_default(&self.by), "key", BY_OR_KEY)?;
        let key = self.key.as_ref().map(|key| context.text_expression("key", key)).transpose()?;
        let object = match context.scope {
            PolicyScope::Global => Name::new("", ""),
            PolicyScope::Product(name) => name.sibling(&format!("product:{}", name.name())),
            PolicyScope::Api(name) | PolicyScope::Operation(name, _) => name.clone(),
        };
        let milliseconds = |of: Period| of.duration().as_millis().try_into().unwrap_or(i64::MAX);
        Ok(LimitStep {
            id: id("quota", context.scope, &self.name),
            is_quota: true,
            is_sliding: false,
            by: self.by,
            key: key.map(|key| (key, object)),
            calls: self.calls.get(),
            period: self.renewal_period.map(milliseconds),
        })
    }

    #[doc(hidden)]
    pub fn counter(&self, scope: PolicyScope, subject: Subject) -> Counter {
        Counter { limit: id("quota", scope, &self.name), subject }
    }
}

impl Step for LimitStep {
    /// A limit by subscription or owner skips a call that has no key.
    fn run(&self, call: &mut CallState) -> Result<(), Stop> {
        let (subject, start) = match (&self.key, self.by, &call.facts.subscription) {
            (Some((key, object)), ..) => {
                let digest =
                    Sha256::new_with_prefix(&*self.id).chain_update(call.text(key)?).finalize();
                (Subject::Key(object.clone(), std::array::from_fn(|at| digest[at])), None)
            }
            (None, CountBy::ClientIp, _) => {
                (call.facts.address.map(client_of).map_or(Subject::Others, Subject::Address), None)
            }
            (None, _, None) => return Ok(()),
            // If the window began with a subscription, an owner could end it early by subscribing again.
            (None, CountBy::Owner, Some(of)) => {
                let portal =
                    call.facts.product.as_ref().and_then(|p| p.portal_namespace.as_deref());
                (Subject::Owner(of.scope.tenant(&of.name, &of.owner, portal)), None)
            }
            (None, CountBy::Subscription, Some(of)) => {
                let start = self.is_quota.then(|| of.start.saturating_mul(1000));
                (Subject::Subscription(of.name.clone()), start)
            }
        };
        call.charges.push(Charge {
            counter: Counter { limit: self.id.clone(), subject },
            allowance: self.calls,
            span: match (self.period, start) {
                (None, _) => Span::Lifetime,
                (Some(period), _) if self.is_sliding => Span::Sliding { period },
                (Some(period), Some(start)) => Span::Aligned { period, start },
                (Some(period), None) => Span::FromFirstCall { period },
            },
            cost: Cost::Known(1),
            is_quota: self.is_quota,
        });
        Ok(())
    }
}

/// An IPv6 client can use any address in its /64.
fn client_of(address: IpAddr) -> IpAddr {
    match address {
        IpAddr::V4(_) => address,
        IpAddr::V6(v6) => Ipv6Addr::from_bits(v6.to_bits() & (u128::MAX << 64)).into(),
    }
}
