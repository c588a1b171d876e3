use k8s_openapi::ByteString;
use serde_json::json;

/// Why a call to the API server failed.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) enum CallError {
    /// The object has changed or is missing. The watch will deliver the change.
    Outdated,
    /// RBAC, a quota, a webhook or validation refused the request.
    Refused(String),
    Unavailable(String),
}

impl std::fmt::Display for CallError {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Outdated => f.write_str("it or its namespace is missing, or has changed"),
            Self::Refused(why) | Self::Unavailable(why) => f.write_str(why),
        }
    }
}

impl CallError {
    /// Removes `values` from the message. An admission policy's refusal can quote a Secret, and
    /// refusals end up in statuses and logs.
    pub(crate) fn redacted<'a>(mut self, values: impl Iterator<Item = &'a ByteString>) -> Self {
        if let Self::Refused(message) | Self::Unavailable(message) = &mut self {
            for value in values.filter(|value| !value.0.is_empty()) {
                let encoded = json!(value);
                for form in
                    [encoded.as_str().unwrap_or_default(), &String::from_utf8_lossy(&value.0)]
                {
                    *message = message.replace(form, "[key]");
                }
            }
        }
        self
    }
}
