//! What stands between the policies and the backend: the cache, a pool, retries and breakers.

use keygate_policy::{Bypass, CallState};
use keygate_snapshot::current::{ApiEntry, CircuitBreaker, PoolMember, Retry};
use serde::Serialize;

#[derive(Default, Serialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct Forwarding {
    #[serde(skip_serializing_if = "Option::is_none")]
    cache: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pool: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    retry: Option<String>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    breakers: Vec<String>,
}

/// The members of the backend at `position`, those that are tried first at the front.
pub(super) fn members(api: &ApiEntry, position: Option<usize>) -> Vec<(usize, &PoolMember)> {
    let members = position.and_then(|at| api.backends[at].members(&api.backends).ok());
    let mut members = members.unwrap_or_default();
    members.sort_by_key(|(_, member)| (member.priority(), member.weight() == 0));
    members
}

impl Forwarding {
    pub(super) fn new(api: &ApiEntry, call: &CallState) -> Self {
        let (chosen, members) = (call.request.backend, members(api, call.request.backend));
        let listed = members.iter().map(|(_, member)| {
            format!("{} (priority {}, weight {})", member.name, member.priority(), member.weight())
        });
        let listed = listed.collect::<Vec<_>>().join(", ");
        let is_used =
            |position| position == chosen || members.iter().any(|(at, _)| Some(*at) == position);
        let breakers = api.destinations().filter(|to| is_used(to.position)).filter_map(|to| {
            let name = to.position.map_or("the backend", |at| &api.backends[at].name);
            Some(describe_breaker(name, to.backend.circuit_breaker.as_ref()?))
        });
        let retry = chosen.map_or(&api.backend.retry, |at| &api.backends[at].retry);
        Self {
            cache: describe_cache(call),
            pool: (!listed.is_empty()).then(|| format!("{listed}. The first would get this:")),
            retry: retry.as_ref().map(|retry| describe_retry(retry, call)),
            breakers: breakers.collect(),
        }
    }

    pub(super) fn rows(&self) -> impl Iterator<Item = (&'static str, Option<String>)> {
        let breakers = self.breakers.iter().map(|text| ("Breaker", Some(text.clone())));
        [("Cache", self.cache.clone()), ("Retry", self.retry.clone())]
            .into_iter()
            .chain(breakers)
            .chain([("Pool", self.pool.clone())])
    }
}

/// Whether the backend gets this call only if the cache lacks its response.
pub(super) fn fills_cache(call: &CallState) -> bool {
    let has_body = call.request.message.body.as_ref().is_some_and(|body| !body.is_empty());
    !has_body && call.cache.as_ref().is_some_and(|rule| call.cache_key(rule, &[]).is_ok())
}

fn describe_cache(call: &CallState) -> Option<String> {
    if fills_cache(call) {
        return Some(
            "it may have the response. If not, the backend gets a GET with no key.".into(),
        );
    }
    let why = match call.cache_key(call.cache.as_ref()?, &[]) {
        Err(Bypass::Method) => "is no GET or HEAD",
        Ok(_) | Err(Bypass::Request) => "has a body, a range, a precondition or no-store",
        Err(Bypass::NoKey) => "has no key, and entries are by subscription",
        Err(Bypass::Personal) => "has a cookie or a token that varyByHeaders does not name",
    };
    Some(format!("it is not used, since the call {why}"))
}

fn or_statuses(statuses: &[u16]) -> String {
    statuses.iter().map(|status| format!(", or on {status}")).collect()
}

fn describe_retry(retry: &Retry, call: &CallState) -> String {
    let (most, method) =
        (retry.attempts(), call.request.method.as_ref().unwrap_or(&call.facts.method));
    match retry.any_method || method.is_idempotent() {
        true => {
            format!("up to {most} attempts, if no response comes{}", or_statuses(&retry.on_status))
        }
        false => {
            format!("up to {most} attempts, but a {method} that has been sent needs anyMethod")
        }
    }
}

fn describe_breaker(name: &str, breaker: &CircuitBreaker) -> String {
    let (failures, within, open_for) = (breaker.failures(), breaker.within(), breaker.open_for());
    let asked = if breaker.accept_retry_after { " or its Retry-After" } else { "" };
    format!("{name} gets no calls for {open_for}{asked} after {failures} failures within {within}")
}
