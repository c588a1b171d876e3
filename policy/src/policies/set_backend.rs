use keygate_core::{FieldError, schema};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::context::{CompileContext, Needs};
use crate::state::CallState;
use crate::step::{Action, Policy, Step};
use crate::stop::Stop;

/// Sends the call to one of the Api's backends or pools. For an Api or an operation only.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct SetBackend {
    /// The name of one of the Api's backends.
    #[schemars(length(max = 63), pattern(schema::LABEL))]
    pub name: String,
}

struct SetBackendStep(usize);

impl Policy for SetBackend {
    const ONLY_ON_AN_API: bool = true;
    const EXPLAINED_FIELDS: &[&str] = &["name"];

    fn compile(&self, context: &mut CompileContext) -> Result<Action, FieldError> {
        context.need(Needs::FORWARDING, true);
        Ok(SetBackendStep(context.backend("name", &self.name)?).into())
    }
}

impl Step for SetBackendStep {
    fn run(&self, call: &mut CallState) -> Result<(), Stop> {
        call.request.backend = Some(self.0);
        Ok(())
    }
}
