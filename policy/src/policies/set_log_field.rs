use keygate_core::{FieldError, schema};
use keygate_expression::{Expression, Kind, MAX_LENGTH};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use smol_str::SmolStr;

use crate::context::{CompileContext, Needs};
use crate::state::CallState;
use crate::step::{Action, Policy, Step};
use crate::stop::Stop;

/// Adds a value to fields in the call's line of the access log. Any key in it is masked.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct SetLogField {
    /// Letters, digits and ._- that name the field. A later policy with this name replaces its value.
    #[schemars(length(max = 63), pattern(schema::LABEL))]
    pub name: String,
    /// Its value, in CEL. Numbers, lists and maps keep their type in JSON.
    #[schemars(length(min = 1, max = MAX_LENGTH))]
    pub expression: String,
}

struct SetLogFieldStep(SmolStr, Expression);

impl Policy for SetLogField {
    const ONLY_REPORTS: bool = true;
    const EXPLAINED_FIELDS: &[&str] = &["name"];

    fn compile(&self, context: &mut CompileContext) -> Result<Action, FieldError> {
        context.need(Needs::LOG_FIELDS, true);
        let expression = context.expression("expression", &self.expression, &[])?;
        Ok(SetLogFieldStep(self.name.as_str().into(), expression).into())
    }
}

impl Step for SetLogFieldStep {
    fn run(&self, call: &mut CallState) -> Result<(), Stop> {
        let Self(name, expression) = self;
        let value = call.value(expression)?;
        if matches!(value.kind(), Kind::Text | Kind::Bytes | Kind::List | Kind::Map) {
            // This bounds its length, and pays for searching it for keys.
            call.text_of(&value)?;
        }
        let json = value.to_json(&call.budget)?;
        call.log_fields.insert(name.clone(), json);
        Ok(())
    }
}
