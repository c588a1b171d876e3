use keygate_core::schema::{is_default, rule};
use keygate_core::{FieldError, query};
use keygate_expression::{Expression, MAX_LENGTH};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::context::{CompileContext, Needs};
use crate::policies::set_header::{ExistsAction, VALUES_REMEDY, VALUES_RULE};
use crate::state::CallState;
use crate::step::{Action, Policy, Step};
use crate::stop::Stop;

/// Sets, adds or deletes a query parameter. The rest of the query stays byte for byte.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[schemars(extend("x-kubernetes-validations" = rule(VALUES_RULE, VALUES_REMEDY)))]
#[non_exhaustive]
pub struct SetQueryParameter {
    /// The parameter, as plain text: the gateway encodes it.
    #[schemars(length(min = 1, max = 256))]
    pub name: String,
    /// The parameter is sent once for each, as plain text: the gateway encodes it.
    #[serde(default, skip_serializing_if = "is_default")]
    #[schemars(length(max = 32), inner(length(max = 4096)))]
    pub values: Vec<String>,
    /// One value in CEL, in place of values. A list or a map is written as JSON.
    #[serde(default, skip_serializing_if = "is_default")]
    #[schemars(length(min = 1, max = MAX_LENGTH))]
    pub expression: Option<String>,
    /// What to do if the parameter is there already. Default: Override.
    #[serde(default, skip_serializing_if = "is_default")]
    pub exists_action: ExistsAction,
}

struct SetQueryParameterStep(SetQueryParameter, Option<Expression>);

impl Policy for SetQueryParameter {
    const EXPLAINED_FIELDS: &[&str] = &["name"];

    fn compile(&self, context: &mut CompileContext) -> Result<Action, FieldError> {
        FieldError::unless(!self.name.is_empty(), "name", "name the parameter")?;
        let expression =
            self.exists_action.check(&self.values, self.expression.as_deref(), context)?;
        context.need(Needs::FORWARDING, true);
        Ok(SetQueryParameterStep(self.clone(), expression).into())
    }
}

impl Step for SetQueryParameterStep {
    fn run(&self, call: &mut CallState) -> Result<(), Stop> {
        let Self(SetQueryParameter { name, values, exists_action, .. }, expression) = self;
        if *exists_action == ExistsAction::Skip && query::has(call.request.query.as_deref(), name) {
            return Ok(());
        }
        let computed = expression.as_ref().map(|value| call.text(value)).transpose()?;
        if matches!(exists_action, ExistsAction::Override | ExistsAction::Delete) {
            query::remove(&mut call.request.query, name);
        }
        for value in values.iter().map(String::as_str).chain(computed.as_deref()) {
            query::append(call.request.query.get_or_insert_default(), name, value);
        }
        Ok(())
    }
}
