//! What an Api or a Product may say, though it is unsafe or has no effect.

use keygate_policy::{Chain, CompiledPolicy, PolicyScope};
use keygate_snapshot::current::{ApiEntry, ProductEntry, Retry};
use keygate_snapshot::{Catalog, FieldError, Protocol};

/// Each field starts under `spec`.
pub(super) fn of_api(api: &ApiEntry) -> Vec<FieldError> {
    let mut found = Vec::new();
    let mut warn = |is_so: bool, field: String, why: &str| {
        found.extend(is_so.then(|| FieldError::new(field, why)));
    };
    let is_long =
        |retry: &Option<Retry>| retry.as_ref().is_some_and(|own| own.backoff() > Retry::MAX_PAUSE);
    let too_long = "no pause lasts over 30s; write at most that";
    for to in api.destinations() {
        let why = "anyone on the way can pose as the backend, and get its calls and credentials; \
                   put its certificate in caBundle instead";
        warn(to.backend.insecure_skip_verify, to.field("insecureSkipVerify"), why);
    }
    warn(is_long(&api.backend.retry), "backend.retry.backoff".into(), too_long);
    let Ok(chains) = api.compile_policies() else { return found };
    for (at, backend) in api.backends.iter().enumerate() {
        let is_unused = !chains.all().any(|chain| chain.names_backend(at));
        let is_a_member =
            api.backends.iter().flat_map(|own| &own.pool).any(|m| m.name == backend.name);
        let why = format!(
            "no policy names this pool, so it gets no calls; add setBackend: {{name: {}}}",
            backend.name
        );
        warn(is_unused && !backend.pool.is_empty(), format!("backends[{at}]"), &why);
        let why =
            "a pool goes by its own retry, and no policy names this member; move it to the pool";
        warn(
            is_unused && is_a_member && backend.retry.is_some(),
            format!("backends[{at}].retry"),
            why,
        );
        warn(is_long(&backend.retry), format!("backends[{at}].retry.backoff"), too_long);
    }
    let is_http2 = api.destinations().any(|to| to.backend.protocol == Protocol::Http2);
    let of_operations =
        chains.operations.iter().enumerate().map(|(at, own)| (format!("operations[{at}]."), own));
    for (parent, chain) in [(String::new(), &chains.own)].into_iter().chain(of_operations) {
        let why = "a gRPC or WebSocket call has no body to read or change, and gets 500; if this Http2 \
                   backend serves such calls, give the policy a when that leaves them out";
        for policy in chain.all().filter(|policy| policy.counts_tokens()) {
            let why = "no tokens are counted, since this Api has no llm; add llm: {format: OpenAI}, or another format";
            warn(api.llm.is_none(), format!("{parent}policies.{}", policy.place()), why);
        }
        for policy in chain.all().filter(|policy| policy.fails_every_tunnel()) {
            warn(is_http2, format!("{parent}policies.{}", policy.place()), why);
        }
    }
    found
}

pub(super) fn of_product(product: &ProductEntry, catalog: &Catalog) -> Vec<FieldError> {
    let foreign = product.apis.iter().find(|api| api.namespace() != product.name.namespace());
    let plain = product.apis.iter().find(|api| {
        catalog.api(api).is_some_and(|own| !own.definition.broken && own.definition.llm.is_none())
    });
    let Ok(chain) = Chain::compile(&product.policies, PolicyScope::Product(&product.name)) else {
        return Vec::new();
    };
    let warn = |policy: &CompiledPolicy| {
        let unreadable = foreign.filter(|_| policy.reads_response()).map(|api| {
            format!(
                "a Product cannot read a response's body from an Api in another namespace, so this fails on \
                 calls to {api}; move it to that Api, or use editJson or replaceInBody"
            )
        });
        let uncounted = plain.filter(|_| policy.counts_tokens()).map(|api| {
            format!("no tokens are counted on Api {api}, since it has no llm; add that there")
        });
        Some(FieldError::new(format!("policies.{}", policy.place()), unreadable.or(uncounted)?))
    };
    chain.all().filter_map(warn).collect()
}
