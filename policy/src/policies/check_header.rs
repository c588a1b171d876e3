use std::sync::Arc;

use http::{HeaderName, StatusCode};
use keygate_core::schema::{self, is_default};
use keygate_core::{FieldError, KeyDigest};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::context::CompileContext;
use crate::services::{Services, Wait};
use crate::state::CallState;
use crate::step::{Action, Policy, Step, WaitingStep};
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

/// Refuses calls that lack a header, or one of its values.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct CheckHeaderFromSecret {
    /// The header that a call must have.
    #[schemars(length(max = 128), pattern(schema::TOKEN))]
    pub name: String,
    /// Every line of the header must be one of these. Empty: any value will do.
    #[serde(default, skip_serializing_if = "is_default")]
    #[schemars(length(max = 256), inner(length(max = 8192), pattern(schema::HEADER_TEXT)))]
    pub values: Vec<String>,
    /// In place of values: a Secret's entry, with one value on each line.
    #[serde(default, skip_serializing_if = "is_default")]
    pub values_from: Option<ValuesFrom>,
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

#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct ValuesFrom {
    /// A Secret in this object's namespace, with the label keygate.dev/credential: "true".
    #[schemars(length(max = 253), pattern(schema::SECRET))]
    pub secret_name: String,
    /// The name of the entry in that Secret.
    #[schemars(length(max = 253), pattern("^[-._a-zA-Z0-9]+$"))]
    pub key: String,
}

impl ValuesFrom {
    pub(crate) fn id(&self, namespace: &str) -> String {
        [namespace, &self.secret_name, &self.key].join("/")
    }
}

struct CheckHeaderStep {
    name: HeaderName,
    /// Digests, since a value may be a shared secret that a comparison's timing would give away.
    values: Vec<KeyDigest>,
    ignore_case: bool,
    refusal: Arc<PolicyRefusal>,
}

/// It has the `id` of the Secret's entry.
struct FromSecretStep(CheckHeaderStep, String);

impl CheckHeader {
    fn step(&self, context: &mut CompileContext) -> Result<CheckHeaderStep, FieldError> {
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
        })
    }
}

impl CheckHeaderFromSecret {
    pub(super) fn plain(self) -> CheckHeader {
        let Self { name, values, ignore_case, failed_status, failed_message, .. } = self;
        CheckHeader { name, values, ignore_case, failed_status, failed_message }
    }
}

impl Policy for CheckHeader {
    const EXPLAINED_FIELDS: &[&str] = &["name"];

    fn compile(&self, context: &mut CompileContext) -> Result<Action, FieldError> {
        self.step(context).map(Into::into)
    }
}

impl Policy for CheckHeaderFromSecret {
    const EXPLAINED_FIELDS: &[&str] = &["name"];
    const EXPLAINED_CAVEAT: Option<&str> =
        Some("passes if the value is in its Secret, which is not read");

    fn compile(&self, context: &mut CompileContext) -> Result<Action, FieldError> {
        let step = self.clone().plain().step(context)?;
        let Some(source) = &self.values_from else { return Ok(step.into()) };
        FieldError::unless(
            self.values.is_empty(),
            "values",
            "give values or valuesFrom, and not both",
        )?;
        let namespace = context.scope.namespace();
        let remedy =
            "the global policies have no namespace for a Secret; move this to an Api or a Product";
        FieldError::unless(!namespace.is_empty(), "valuesFrom", remedy)?;
        Ok(Action::Waiting(Box::new(FromSecretStep(step, source.id(namespace)))))
    }
}

impl CheckHeaderStep {
    /// Every line has to pass, since backends differ in which one they read.
    fn passes(&self, call: &CallState, values: &[KeyDigest]) -> bool {
        let headers = &call.request.message.headers;
        let passes =
            |line: &[u8]| values.is_empty() || values.contains(&digest(line, self.ignore_case));
        headers.contains_key(&self.name)
            && headers.get_all(&self.name).iter().all(|l| passes(l.as_bytes()))
    }

    fn outcome(&self, passes: bool) -> Result<(), Stop> {
        if passes { Ok(()) } else { Err(Stop::Refused(self.refusal.clone())) }
    }
}

impl Step for CheckHeaderStep {
    fn run(&self, call: &mut CallState) -> Result<(), Stop> {
        self.outcome(self.passes(call, &self.values))
    }
}

impl WaitingStep for FromSecretStep {
    fn run<'a>(
        &'a self,
        call: &'a mut CallState,
        services: &'a dyn Services,
    ) -> Wait<'a, Result<(), Stop>> {
        let Self(step, id) = self;
        let test = |entry: &[u8]| {
            let lines = entry
                .split(|byte| *byte == b'\n')
                .map(<[u8]>::trim_ascii)
                .filter(|line| !line.is_empty());
            let values = Vec::from_iter(lines.map(|line| digest(line, step.ignore_case)));
            !values.is_empty() && step.passes(call, &values)
        };
        let outcome = match services.test_secret(id, &test) {
            Some(passes) => step.outcome(passes && step.passes(call, &[])),
            None => {
                let message = "The gateway cannot decide this call at present";
                Err(PolicyRefusal::new(StatusCode::SERVICE_UNAVAILABLE, "not_ready", message)
                    .into())
            }
        };
        Box::pin(async { outcome })
    }
}

fn digest(value: &[u8], ignore_case: bool) -> KeyDigest {
    match str::from_utf8(value) {
        Ok(text) if ignore_case => KeyDigest::of(text.to_lowercase().as_bytes()),
        _ => KeyDigest::of(value),
    }
}
