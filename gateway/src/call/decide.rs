//! Whose a call is, and whether it may go on to its policies.

use http::{HeaderMap, Request};
use keygate_snapshot::{Context, Credential, Denial, Holder, Route as Operation};

use super::record::Record;
use super::route::Route;
use super::scopes::Scopes;
use crate::config::Config;
use crate::plans::Forwarding;
use crate::refusal::Refusal;

pub(super) struct Decided<'a> {
    pub credential: Credential,
    /// Whose key it carries, even if that is ignored.
    pub holder: Option<Holder<'a>>,
    pub context: Context<'a>,
    pub scopes: Scopes,
    pub operation: Operation<'a>,
    pub forwarding: &'a Forwarding,
}

/// `None` for a preflight, which needs no key. A refusal waits until CORS has set its headers in `cors`.
pub(super) fn decide<'a>(
    Config { snapshot, plans }: &'a Config,
    route: &Route<'a>,
    request: &Request<()>,
    scheme: &str,
    record: &mut Record,
    cors: &mut HeaderMap,
) -> Result<Option<Decided<'a>>, Refusal> {
    let credential = Credential::read(route.api, request.headers(), route.query);
    let decision = snapshot.decide(route.api, credential, record.time());
    record.identified(decision.holder);
    let product = decision.outcome.ok().and_then(|context| context.product).map(|p| p.index);
    let Some((scopes, operation)) = route.scopes(request, product, plans, cors)? else {
        return Ok(None);
    };

    let forwarding = route.plan.forwarding.as_deref().filter(|_| plans.global.is_some());
    let forwarding = forwarding.ok_or(Denial::BrokenApi)?;
    let context = decision.outcome.map_err(|why| {
        Refusal::of_key(why, scheme, route.host.to_str().unwrap_or_default(), &route.api.definition)
    })?;
    if product.is_some_and(|product| plans.products[product].is_none()) {
        return Err(Denial::BrokenProduct.into());
    }
    record.admitted(scopes.operation, context);
    Ok(Some(Decided {
        credential,
        holder: decision.holder,
        context,
        scopes,
        operation,
        forwarding,
    }))
}
