//! What an Api may say, though it is unsafe or has no effect.

use keygate_snapshot::FieldError;
use keygate_snapshot::current::{ApiEntry, Retry};

/// Each field starts under `spec`.
pub(super) fn warnings(api: &ApiEntry) -> Vec<FieldError> {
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
    found
}
