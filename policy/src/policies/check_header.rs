use std::sync::Arc;

use http::HeaderName;
use keygate_core::schema::{self, is_default};
use keygate_core::{FieldError, KeyDigest};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::context::CompileContext;
use crate::state::CallState;
use crate::step::{Action, Policy, Step};
use crate::stop::{PolicyRefusal, Stop, failed_status};

/// Refuses calls that lack a header, or one of its values.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct CheckHeader {
    /// The header that a call must have.
    #[schemars(length(max = 128), pattern(schema::TOKEN))]
    pub name: String,
    /// Every line of the header must be one of these. Empty: any value will do.
    #[serde(default, skip_serializing_if = "is_default")]
    #[schemars(length(max = 256), inner(length(max = 8192), pattern(schema::HEADER_TEXT)))]
    pub values: Vec<String>,
    /// Whether to compare values without regard to case. Default: false.
    #[serde(default, skip_serializing_if = "is_default")]
    pub ignore_case: bool,
    /// The refusal's status. Default: 401.
    #[serde(default, skip_serializing_if = "is_default")]
    #[schemars(range(min = 400, max = 599))]
    pub failed_status: Option<u16>,
    /// The refusal's message. Default: one that names the header.
    #[serde(default, skip_serializing_if = "is_default")]
    #[schemars(length(max = 1024))]
    pub failed_message: Option<String>,
}

struct CheckHeaderStep {
    name: HeaderName,
    /// Digests, since a value may be a shared secret that a comparison's timing would give away.
    values: Vec<KeyDigest>,
    ignore_case: bool,
    refusal: Arc<PolicyRefusal>,
}

impl Policy for CheckHeader {
    const EXPLAINED_FIELDS: &[&str] = &["name"];

    fn compile(&self, context: &mut CompileContext) -> Result<Action, FieldError> {
        let usual = format!("Header {} is missing or not valid", self.name);
        let message = self.failed_message.as_ref().unwrap_or(&usual);
        Ok(CheckHeaderStep {
            name: context.header("name", &self.name)?,
            values: self.values.iter().map(|v| digest(v.as_bytes(), self.ignore_case)).collect(),
            ignore_case: self.ignore_case,
            refusal: PolicyRefusal::new(
                failed_status(self.failed_status)?,
                "check_header",
                message,
            )
            .into(),
        }
        .into())
    }
}

impl Step for CheckHeaderStep {
    /// Every line has to pass, since backends differ in which one they read.
    fn run(&self, call: &mut CallState) -> Result<(), Stop> {
        let headers = &call.request.message.headers;
        let passes = |line: &[u8]| {
            self.values.is_empty() || self.values.contains(&digest(line, self.ignore_case))
        };
        if headers.contains_key(&self.name)
            && headers.get_all(&self.name).iter().all(|l| passes(l.as_bytes()))
        {
            return Ok(());
        }
        Err(Stop::Refused(self.refusal.clone()))
    }
}

fn digest(value: &[u8], ignore_case: bool) -> KeyDigest {
    match str::from_utf8(value) {
        Ok(text) if ignore_case => KeyDigest::of(text.to_lowercase().as_bytes()),
        _ => KeyDigest::of(value),
    }
}
