//! The gateway's own errors, in the shapes that the providers' SDKs read.

use serde_json::json;

use crate::spec::LlmFormat;

const SPENT: &str = "insufficient_quota";

impl LlmFormat {
    /// `reason` is the gateway's, as the caller may know it.
    #[doc(hidden)]
    pub fn error_body(self, status: u16, reason: &str, message: &str) -> String {
        let code = match (reason, status) {
            ("quota", _) => SPENT,
            (_, 429) => "rate_limit_exceeded",
            ("invalid_key" | "missing_key", _) => "invalid_api_key",
            _ => reason,
        };
        let (kind, canonical) = match status {
            _ if code == SPENT => (SPENT, "RESOURCE_EXHAUSTED"),
            401 => ("authentication_error", "UNAUTHENTICATED"),
            403 => ("permission_error", "PERMISSION_DENIED"),
            404 => ("not_found_error", "NOT_FOUND"),
            429 => ("rate_limit_error", "RESOURCE_EXHAUSTED"),
            ..500 => ("invalid_request_error", "INVALID_ARGUMENT"),
            502 | 503 => ("api_error", "UNAVAILABLE"),
            504 => ("api_error", "DEADLINE_EXCEEDED"),
            _ => ("api_error", "INTERNAL"),
        };
        let body = match self {
            Self::OpenAI => {
                json!({"error": {"message": message, "type": kind, "param": null, "code": code}})
            }
            Self::Anthropic => {
                json!({"type": "error", "error": {"type": kind, "message": message}})
            }
            Self::Gemini => {
                let details =
                    [json!({"@type": "type.googleapis.com/google.rpc.ErrorInfo", "reason": code})];
                json!({"error": {"code": status, "message": message, "status": canonical, "details": details}})
            }
        };
        body.to_string()
    }
}
