//! Compiling a limit, and working out what it charges a call.

use std::net::{IpAddr, Ipv6Addr};
use std::sync::Arc;

use http::header::CONTENT_LENGTH;
use keygate_core::header::settable;
use keygate_core::schema::is_default;
use keygate_core::{FieldError, Name, Period};
use keygate_expression::{EvaluationError, Expression, Kind};
use sha2::{Digest, Sha256};

use super::declared::{Limit, Renewal};
use super::released::{Quota, RateLimit};
use super::spec::{BY_OR_KEY, CountBy, ENDLESS, LimitHeaders, MeteredQuota, MeteredRateLimit};
use crate::charge::{Charge, Cost, Counter, OwnHeaders, Span, Subject, Unit};
use crate::context::{CompileContext, Needs, PolicyScope};
use crate::debt::LateCost;
use crate::state::CallState;
use crate::step::{Action, Policy, Step};
use crate::stop::Stop;

const FIELDS: &[&str] = &[
    "name",
    "calls",
    "bytes",
    "tokens",
    "renewalPeriod",
    "periodStart",
    "calendar",
    "by",
    "key",
    "window",
    "cost",
    "reserve",
    "counter",
];
const NUMBERS: &[Kind] = &[Kind::Int, Kind::Uint];

/// Whose calls a limit counts together.
pub(crate) struct Counted {
    id: Arc<str>,
    by: CountBy,
    /// With the object whose share of the pod's counters it uses.
    key: Option<(Expression, Name)>,
}

struct LimitStep {
    counted: Counted,
    is_quota: bool,
    is_shared: bool,
    unit: Unit,
    allowance: u64,
    renewal: Renewal,
    price: Price,
    reserve: Option<Expression>,
    period_start: Option<i64>,
    headers: Option<Arc<OwnHeaders>>,
}

enum Price {
    One,
    OfRequest(Expression),
    Late(LateCost),
}

macro_rules! limits {
    ($($policy:ident: |$own:ident| $limit:expr;)+) => {$(
        impl Policy for $policy {
            const EXPLAINED_FIELDS: &[&str] = FIELDS;

            fn compile(&self, context: &mut CompileContext) -> Result<Action, FieldError> {
                let $own = self;
                compile(&$limit?, context)
            }
        }
    )+};
}

limits! {
    RateLimit: |own| own.widened().limit();
    Quota: |own| own.widened().limit();
    MeteredRateLimit: |own| own.limit();
    MeteredQuota: |own| own.limit();
}

fn compile(limit: &Limit, context: &mut CompileContext) -> Result<Action, FieldError> {
    let Limit { is_quota, unit, allowance, renewal, by, .. } = *limit;
    let is_first =
        context.limits.insert((if is_quota { "quota" } else { "rateLimit" }, limit.name.clone()));
    FieldError::unless(is_first, "name", "give each limit of one kind its own name")?;
    FieldError::unless(
        by != CountBy::ClientIp || renewal != Renewal::Never,
        "renewalPeriod",
        ENDLESS,
    )?;
    let counted =
        Counted::compile(limit.id(context.scope), by, &limit.key, &limit.counter, context)?;
    let price = match (unit, &limit.cost) {
        (Unit::Calls, None) => Price::One,
        (Unit::Calls, Some(text)) => match context.late_expression("cost", text, NUMBERS)? {
            Some(cost) => Price::Late(LateCost::Expression(cost.into(), context.scope.rank())),
            None => Price::OfRequest(context.expression("cost", text, NUMBERS)?),
        },
        (_, Some(_)) => {
            return Err(FieldError::new(
                "cost",
                "it goes with calls; write that in place of bytes or tokens",
            ));
        }
        (Unit::Bytes, None) => Price::Late(LateCost::Bytes),
        (Unit::Tokens, None) => Price::Late(LateCost::Tokens),
    };
    let is_late = matches!(price, Price::Late(_));
    FieldError::unless(
        is_late || limit.reserve.is_none(),
        "reserve",
        "remove this, since the request alone tells the cost",
    )?;
    context.need(Needs::BYTES, unit == Unit::Bytes);
    context.item.counts_tokens = matches!(&price, Price::Late(late) if late.reads_tokens());
    let reserve = limit
        .reserve
        .as_ref()
        .map(|text| context.expression("reserve", text, NUMBERS))
        .transpose()?;
    let is_shared = limit.counter.is_some();
    Ok(Arc::new(LimitStep {
        counted,
        is_quota,
        is_shared,
        unit,
        allowance,
        renewal,
        price,
        reserve,
        period_start: limit.period_start,
        headers: (!is_default(&limit.headers)).then(|| own_headers(&limit.headers)).transpose()?,
    })
    .into())
}

fn own_headers(names: &LimitHeaders) -> Result<Arc<OwnHeaders>, FieldError> {
    let parse =
        |field, name: &Option<String>| name.as_ref().map(|name| settable(field, name)).transpose();
    Ok(Arc::new([
        parse("headers.limit", &names.limit)?,
        parse("headers.remaining", &names.remaining)?,
        parse("headers.retryAfter", &names.retry_after)?,
    ]))
}

impl Counted {
    pub(crate) fn compile(
        id: Arc<str>,
        by: CountBy,
        key: &Option<String>,
        counter: &Option<String>,
        context: &mut CompileContext,
    ) -> Result<Self, FieldError> {
        FieldError::unless(key.is_none() || is_default(&by), "key", BY_OR_KEY)?;
        let key = key.as_ref().map(|key| context.text_expression("key", key)).transpose()?;
        let object = match (context.scope, counter) {
            (scope, Some(counter)) => Name::new(scope.namespace(), &format!("counter:{counter}")),
            (PolicyScope::Global, _) => Name::new("", ""),
            (PolicyScope::Product(name), _) => name.sibling(&format!("product:{}", name.name())),
            (PolicyScope::Api(name) | PolicyScope::Operation(name, _), _) => name.clone(),
        };
        Ok(Self { id, by, key: key.map(|key| (key, object)) })
    }

    /// `None` for a call with no key, under a limit by subscription or owner.
    pub(crate) fn counter(&self, call: &CallState) -> Result<Option<Counter>, EvaluationError> {
        let subject = match (&self.key, self.by, &call.facts.subscription) {
            (Some((key, object)), ..) => {
                let digest =
                    Sha256::new_with_prefix(&*self.id).chain_update(call.text(key)?).finalize();
                Subject::Key(object.clone(), std::array::from_fn(|at| digest[at]))
            }
            (None, CountBy::ClientIp, _) => {
                call.facts.address.map(client_of).map_or(Subject::Others, Subject::Address)
            }
            (None, _, None) => return Ok(None),
            (None, CountBy::Owner, Some(of)) => {
                let portal =
                    call.facts.product.as_ref().and_then(|p| p.portal_namespace.as_deref());
                Subject::Owner(of.scope.tenant(&of.name, &of.owner, portal))
            }
            (None, CountBy::Subscription, Some(of)) => Subject::Subscription(of.name.clone()),
        };
        Ok(Some(Counter { limit: self.id.clone(), subject }))
    }
}

impl LimitStep {
    fn span(&self, subject: &Subject, call: &CallState) -> Span {
        let milliseconds = |of: Period| of.duration().as_millis().try_into().unwrap_or(i64::MAX);
        // If an owner's window began with a subscription, they could end it early by subscribing again.
        let own = call
            .facts
            .subscription
            .as_ref()
            .filter(|_| self.is_quota && matches!(subject, Subject::Subscription(_)));
        match (self.renewal, own) {
            (Renewal::Never, _) => Span::Lifetime,
            (Renewal::Calendar(calendar), _) => Span::Calendar(calendar),
            (Renewal::Sliding(period), _) => Span::Sliding { period: milliseconds(period) },
            (Renewal::Every(period), _) if self.period_start.is_some() => {
                let period = milliseconds(period);
                // So a start that lies ahead still tells where the present period ends.
                Span::Aligned {
                    period,
                    start: self.period_start.unwrap_or(0).rem_euclid(period) - period,
                }
            }
            (Renewal::Every(period), Some(own)) => Span::Aligned {
                period: milliseconds(period),
                start: own.start.saturating_mul(1000),
            },
            (Renewal::Every(period), None) => Span::FromFirstCall { period: milliseconds(period) },
        }
    }

    fn cost(&self, call: &CallState) -> Result<Cost, Stop> {
        let late = match &self.price {
            Price::One => return Ok(Cost::Known(1)),
            Price::OfRequest(cost) => return Ok(Cost::Known(call.amount(cost)?)),
            Price::Late(late) => late,
        };
        let most = late.reads_tokens().then(|| call.most_tokens()).transpose()?.flatten();
        let length =
            || call.request.message.headers.get(CONTENT_LENGTH)?.to_str().ok()?.parse().ok();
        let reserve = match (&self.reserve, late, most) {
            (_, LateCost::Tokens, None) => return Ok(Cost::Known(0)),
            (Some(reserve), ..) => call.amount(reserve)?,
            (_, LateCost::Tokens, Some(most)) => most,
            (_, LateCost::Bytes, _) => length().unwrap_or(0),
            // Before there is a response, `tokens` are the most that the request may use.
            (_, LateCost::Expression(cost, _), Some(_)) if !cost.reads_response() => {
                call.amount(cost).unwrap_or(0)
            }
            (_, LateCost::Expression(..), _) => 1,
        };
        // A counter that holds nothing may be forgotten before the call ends.
        Ok(Cost::Reserve(reserve.max(1)))
    }
}

impl Step for Arc<LimitStep> {
    fn run(&self, call: &mut CallState) -> Result<(), Stop> {
        if self.unit == Unit::Tokens && call.llm().is_none() {
            return Ok(());
        }
        let Some(counter) = self.counted.counter(call)? else { return Ok(()) };
        let (span, cost) = (self.span(&counter.subject, call), self.cost(call)?);
        let charge = Charge {
            is_quota: self.is_quota,
            unit: self.unit,
            headers: self.headers.clone(),
            ..Charge::new(counter, self.allowance, span, cost)
        };
        match (&self.price, cost) {
            (Price::Late(late), Cost::Reserve(_)) => {
                call.debts.add(&mut call.charges, charge, Some(late))
            }
            _ if self.is_shared || self.unit == Unit::Tokens => {
                call.debts.add(&mut call.charges, charge, None)
            }
            _ => call.charges.push(charge),
        }
        if matches!(&self.price, Price::Late(late) if late.reads_tokens()) {
            let again = self.clone();
            call.note_token_limit(Box::new(move |call| again.run(call)));
        }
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
