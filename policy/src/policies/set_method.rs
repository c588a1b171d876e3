use http::Method;
use keygate_core::FieldError;
use keygate_core::schema::rule;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::context::{CompileContext, Needs};
use crate::state::CallState;
use crate::step::{Action, Policy, Step};
use crate::stop::Stop;

const NO_TUNNEL: &str = "write another method: the gateway opens no tunnels";

/// Calls the backend with another method. For an Api or an operation only.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct SetMethod {
    /// An HTTP method in capitals.
    #[schemars(length(max = 32), pattern("^[A-Z][A-Z_-]*$"))]
    #[schemars(extend("x-kubernetes-validations" = rule("self != 'CONNECT'", NO_TUNNEL)))]
    pub method: String,
}

struct SetMethodStep(Method);

impl Policy for SetMethod {
    const ONLY_ON_AN_API: bool = true;
    const EXPLAINED_FIELDS: &[&str] = &["method"];

    fn compile(&self, context: &mut CompileContext) -> Result<Action, FieldError> {
        context.need(Needs::FORWARDING, true);
        Ok(SetMethodStep(sendable(&self.method)?).into())
    }
}

/// Parses a policy's `method`.
pub(super) fn sendable(method: &str) -> Result<Method, FieldError> {
    FieldError::unless(method != "CONNECT", "method", NO_TUNNEL)?;
    method.parse().map_err(|_| FieldError::new("method", "write one like POST"))
}

impl Step for SetMethodStep {
    fn run(&self, call: &mut CallState) -> Result<(), Stop> {
        call.request.method = Some(self.0.clone());
        Ok(())
    }
}
