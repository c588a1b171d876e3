use keygate_core::FieldError;
use keygate_expression::{Expression, Input, MAX_LENGTH, Value};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use smol_str::SmolStr;

use crate::context::{CompileContext, Needs, Provided};
use crate::state::CallState;
use crate::step::{Action, Policy, Step};
use crate::stop::Stop;

pub(super) const VARIABLE: &str = "^[A-Za-z_][A-Za-z0-9_.-]*$";

/// Keeps a value, which later expressions find in vars.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct SetVariable {
    /// Letters, digits and _. Expressions read it as vars.NAME, or as vars["NAME"] if it has . or -.
    #[schemars(length(max = 128), pattern(VARIABLE))]
    pub name: String,
    /// Its value, in CEL.
    #[schemars(length(min = 1, max = MAX_LENGTH))]
    pub expression: String,
}

struct SetVariableStep(SmolStr, Expression);

impl Policy for SetVariable {
    const EXPLAINED_FIELDS: &[&str] = &["name"];

    fn compile(&self, context: &mut CompileContext) -> Result<Action, FieldError> {
        let (name, expression) =
            (SmolStr::from(&self.name), context.expression("expression", &self.expression, &[])?);
        context.item.provides = Some(Provided::Variable(name.clone()));
        // A later `when` may read the variable.
        context.need(Needs::DECIDES_BY_ADDRESS, expression.reads(Input::ClientIp));
        Ok(SetVariableStep(name, expression).into())
    }
}

impl Step for SetVariableStep {
    fn run(&self, call: &mut CallState) -> Result<(), Stop> {
        let Self(name, expression) = self;
        if expression.is_text() {
            let pieces = expression.pieces(call, &call.budget)?;
            call.budget.copy(pieces.iter().map(|piece| piece.text.len()).sum())?;
            let text = Value::Text(pieces.iter().map(|piece| &*piece.text).collect());
            return Ok(call.set_variable(name, text, Some(pieces))?);
        }
        let value = call.value(expression)?;
        Ok(call.set_variable(name, value, None)?)
    }
}
