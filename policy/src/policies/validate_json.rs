use http::{Method, StatusCode};
use keygate_body::{BodyError, Mismatch, Schema};
use keygate_core::FieldError;
use keygate_core::schema::{any_json, is_default};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::context::{CompileContext, Needs};
use crate::message::Side;
use crate::obstacle::{Obstacle, unusable_response};
use crate::state::CallState;
use crate::step::{Action, Policy, Step};
use crate::stop::{PolicyRefusal, Stop};

/// Requests that may come with no body, though a schema applies to all of an Api's calls.
const BODILESS: [Method; 4] = [Method::GET, Method::HEAD, Method::DELETE, Method::OPTIONS];

/// Checks a JSON body against a JSON Schema. A request that fails gets 400, and a response 502.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct ValidateJson {
    /// As a mapping, or as JSON text. No $ref is fetched.
    #[schemars(schema_with = "any_json")]
    pub schema: Value,
    /// Detect lets the call pass, and writes to its line in the access log. Default: Prevent.
    #[serde(default, skip_serializing_if = "is_default")]
    pub action: ValidateAction,
    /// Also checks each format in the schema, such as date-time or email.
    #[serde(default, skip_serializing_if = "is_default")]
    pub check_formats: bool,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub enum ValidateAction {
    #[default]
    Prevent,
    Detect,
}

struct ValidateJsonStep(Schema, ValidateAction);

impl Policy for ValidateJson {
    const EXPLAINED_FIELDS: &[&str] = &["action"];

    fn compile(&self, context: &mut CompileContext) -> Result<Action, FieldError> {
        let error = |why: String| FieldError::new("schema", why);
        let schema = match &self.schema {
            Value::String(text) => &serde_json::from_str(text)
                .map_err(|why| error(format!("write a mapping, or JSON text: {why}")))?,
            other => other,
        };
        FieldError::unless(
            schema.is_object(),
            "schema",
            "write a JSON Schema, like {type: object}",
        )?;
        context.reads_body();
        context.need(Needs::LOG_FIELDS, self.action == ValidateAction::Detect);
        let schema =
            Schema::compile_with(schema, &mut context.compilers.patterns, self.check_formats)
                .map_err(error)?;
        Ok(ValidateJsonStep(schema, self.action).into())
    }
}

impl ValidateJsonStep {
    fn check(&self, call: &CallState, side: Side) -> Result<Option<Mismatch>, Obstacle> {
        let may_be_empty = match side {
            Side::Request => BODILESS.contains(&call.facts.method),
            Side::Response => call.message_of(side).has_no_body,
        };
        match call.may_read(side).and_then(|()| call.document(side))? {
            Some(document) => Ok(self.0.check(document)?),
            None if may_be_empty => Ok(None),
            None => Err(BodyError::Empty.into()),
        }
    }
}

impl Step for ValidateJsonStep {
    fn run(&self, call: &mut CallState) -> Result<(), Stop> {
        let (side, detects) = (call.side(), self.1 == ValidateAction::Detect);
        let finding = match (self.check(call, side), side) {
            (Ok(None), _) => return Ok(()),
            (Ok(Some(Mismatch { message, .. })), _) if detects => message,
            (Err(Obstacle::Body(error)), _) if detects => format!("the body {error}"),
            (Err(obstacle), _) => return Err(call.blocked(side, obstacle).into()),
            (Ok(Some(Mismatch { message, .. })), Side::Request) => {
                let message = format!("The request body does not match its schema {message}");
                return Err(
                    PolicyRefusal::new(StatusCode::BAD_REQUEST, "body_schema", &message).into()
                );
            }
            (Ok(Some(Mismatch { rule, .. })), Side::Response) => {
                return Err(unusable_response(format!("the body fails the schema's rule {rule}")));
            }
        };
        let name = if side == Side::Request { "requestSchema" } else { "responseSchema" };
        call.log_fields.insert(name.into(), finding.into());
        Ok(())
    }
}
