//! `context.LastError`, from the `error` that `onError` policies can read.

use super::cel::table;
use super::value::{Type, Value};

/// keygate's reason, and Azure's `Source` and `Reason`.
const ERRORS: [[&str; 3]; 20] = [
    ["no_operation", "configuration", "OperationNotFound"],
    ["missing_key", "authorization", "SubscriptionKeyNotFound"],
    ["invalid_key", "authorization", "SubscriptionKeyInvalid"],
    ["rate_limit", "rate-limit", "RateLimitExceeded"],
    ["quota", "quota", "QuotaExceeded"],
    ["quota_held", "quota", "QuotaExceeded"],
    ["ip_filter", "ip-filter", "CallerIpNotAllowed"],
    ["check_header", "check-header", "HeaderValueNotAllowed"],
    ["jwt_missing", "validate-jwt", "TokenNotPresent"],
    ["jwt_malformed", "validate-jwt", "JwtInvalid"],
    ["jwt_signature", "validate-jwt", "TokenSignatureInvalid"],
    ["jwt_expired", "validate-jwt", "TokenExpired"],
    ["jwt_claims", "validate-jwt", "TokenClaimValueNotAllowed"],
    ["body_schema", "validate-content", "Bad request"],
    ["policy_error", "policy", "ExpressionValueEvaluationFailure"],
    ["call_out_timeout", "send-request", "Timeout"],
    ["call_out_failed", "send-request", "BackendConnectionFailure"],
    ["backend_timeout", "forward-request", "Timeout"],
    ["concurrency_limit", "limit-concurrency", "ConcurrencyLimitExceeded"],
    ["no_api", "configuration", "OperationNotFound"],
];

/// Azure tells these apart from others that keygate gives the same reason, so a test for one has no
/// translation.
pub(super) const FINER: [&str; 13] = [
    "CallerIpNotAllowed",
    "CallerIpBlocked",
    "FailedToParseCallerIP",
    "HeaderNotFound",
    "HeaderValueNotAllowed",
    "TokenAudienceNotAllowed",
    "TokenIssuerNotAllowed",
    "TokenClaimNotFound",
    "TokenClaimValueNotAllowed",
    "TokenSignatureKeyNotFound",
    "ClientConnectionFailure",
    "rate-limit-by-key",
    "quota-by-key",
];

pub(super) const NOTE: &str = "`LastError` has keygate's messages, and one reason for each kind of refusal, so a missing header is `HeaderValueNotAllowed` too. Its `Scope`, `Path` and `PolicyId` are empty.";

/// Azure's status for a backend that fails is 500.
pub(super) fn status() -> Value {
    let cel =
        r#"(error.section == "backend" && response.status in [502, 504] ? 500 : response.status)"#;
    Value::new(Type::Int, cel)
}

pub(super) fn member(name: &str) -> Option<Value> {
    let column = |at: usize, of_backend: &str| {
        let table = table(ERRORS.iter().map(|row| (row[0], row[at])));
        format!(
            r#"{table}[?error.reason].orValue(error.section == "backend" ? "{of_backend}" : error.reason)"#
        )
    };
    let cel = match name {
        "Source" => column(1, "forward-request"),
        "Reason" => column(2, "BackendConnectionFailure"),
        "Message" => "error.message".into(),
        "Section" => "error.section".into(),
        "Scope" | "Path" | "PolicyId" => return Some(Value::literal("")),
        _ => return None,
    };
    Some(Value::new(Type::Text, cel))
}
