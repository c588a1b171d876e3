//! What an Api may say, though it is unsafe or has no effect.

use keygate_snapshot::FieldError;
use keygate_snapshot::current::ApiEntry;

/// Each field starts under `spec`.
pub(super) fn warnings(api: &ApiEntry) -> Vec<FieldError> {
    let unverified = api.destinations().filter(|to| to.backend.insecure_skip_verify).map(|to| {
        let why = "anyone on the way can pose as the backend, and get its calls and credentials; \
                   put its certificate in caBundle instead";
        FieldError::new(to.field("insecureSkipVerify"), why)
    });
    unverified.collect()
}
