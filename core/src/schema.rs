//! Pieces of the OpenAPI schema for the types that resources and snapshots share.

use serde_json::{Value, json};

/// An HTTP token: a header name or a method.
pub const TOKEN: &str = "^[A-Za-z0-9!#$%&'*+.^_`|~-]+$";
/// Text that is safe in a header: no control character but tab.
pub const HEADER_TEXT: &str = r"^[^\x00-\x08\x0a-\x1f\x7f]*$";
/// The name of a Secret.
pub const SECRET: &str = "^[a-z0-9]([a-z0-9.-]*[a-z0-9])?$";
/// The name of an operation or a limit.
pub const LABEL: &str = "^[A-Za-z0-9][A-Za-z0-9._-]*$";
/// An http or https URL with a host and no credentials.
pub const URL: &str = r"^https?://[^\s/?#@]+(/[^\s#]*)?$";
/// Like [`URL`], with no query.
pub const SERVICE_URL: &str =
    r"^https?://([A-Za-z0-9._-]+|\[[0-9A-Fa-f:.]+\])(:[0-9]{1,5})?(/[^\s?#]*)?$";

/// A value for `x-kubernetes-validations`, from CEL rules and their messages.
pub fn rules(rules: &[(&str, &str)]) -> Value {
    rules.iter().map(|(rule, message)| json!({"rule": rule, "message": message})).collect()
}

/// A field that holds any JSON.
pub fn any_json(_: &mut schemars::SchemaGenerator) -> schemars::Schema {
    schemars::json_schema!({"x-kubernetes-preserve-unknown-fields": true})
}

pub fn rule(rule: &str, message: &str) -> Value {
    rules(&[(rule, message)])
}

/// For `skip_serializing_if`.
pub fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}
