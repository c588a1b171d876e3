use bytes::Bytes;
use keygate_body::{Change, Edit, Pointer, edit};
use keygate_core::FieldError;
use keygate_core::schema::{any_json, is_default};
use keygate_expression::{Expression, MAX_LENGTH};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::context::CompileContext;
use crate::state::CallState;
use crate::step::{Action, Policy, Step};
use crate::stop::Stop;

/// Removes and sets values in a JSON body. The rest stays as it was written.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct EditJson {
    /// JSON Pointers, such as /items/*/cost, in which * is every item or member.
    #[serde(default, skip_serializing_if = "is_default")]
    #[schemars(length(max = 64), inner(length(max = 1024)))]
    pub remove: Vec<String>,
    /// The values to set, after the removals.
    #[serde(default, skip_serializing_if = "is_default")]
    #[schemars(length(max = 64))]
    pub set: Vec<JsonValue>,
}

#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct JsonValue {
    /// A JSON Pointer. Objects on the way are created. A final - adds an item to an array.
    #[schemars(length(max = 1024))]
    pub path: String,
    /// Any value but null.
    #[serde(default, skip_serializing_if = "is_default")]
    #[schemars(schema_with = "any_json")]
    pub value: Option<serde_json::Value>,
    /// In place of value, in CEL.
    #[serde(default, skip_serializing_if = "is_default")]
    #[schemars(length(min = 1, max = MAX_LENGTH))]
    pub expression: Option<String>,
}

enum Source {
    Nothing,
    Literal(Bytes),
    Expression(Expression),
}

struct EditJsonStep(Vec<(Pointer, Source)>);

impl Policy for EditJson {
    const EXPLAINED_FIELDS: &[&str] = &["remove"];

    fn compile(&self, context: &mut CompileContext) -> Result<Action, FieldError> {
        let does_something = !self.remove.is_empty() || !self.set.is_empty();
        FieldError::unless(does_something, "remove", "give remove, set or both")?;
        context.changes_body();
        let mut edits = Vec::new();
        for (at, text) in self.remove.iter().enumerate() {
            edits.push((
                text.parse().map_err(|why| FieldError::new(format!("remove[{at}]"), why))?,
                Source::Nothing,
            ));
        }
        for (at, set) in self.set.iter().enumerate() {
            let earlier = &edits[self.remove.len()..];
            edits.push(
                set.compile(earlier, context)
                    .map_err(|error| error.within(format!("set[{at}]")))?,
            );
        }
        Ok(EditJsonStep(edits).into())
    }
}

impl JsonValue {
    fn compile(
        &self,
        earlier: &[(Pointer, Source)],
        context: &mut CompileContext,
    ) -> Result<(Pointer, Source), FieldError> {
        let pointer: Pointer = self.path.parse().map_err(|why| FieldError::new("path", why))?;
        if let Some((other, _)) =
            earlier.iter().find(|(own, _)| own.contains(&pointer) || pointer.contains(own))
        {
            let remedy = format!(
                "this overlaps {other}, which is set too; move it to an editJson of its own"
            );
            return Err(FieldError::new("path", remedy));
        }
        let source = match (&self.value, &self.expression) {
            (Some(value), None) => Source::Literal(value.to_string().into()),
            (None, Some(text)) => Source::Expression(
                context
                    .expression("set", text, &[])
                    .map_err(|e| FieldError::new("expression", e.remedy))?,
            ),
            _ => {
                let remedy = "give exactly one of value and expression; for null, write expression: \"null\"";
                return Err(FieldError::new("value", remedy));
            }
        };
        Ok((pointer, source))
    }
}

impl Step for EditJsonStep {
    fn run(&self, call: &mut CallState) -> Result<(), Stop> {
        let side = call.side();
        let Some(document) = call.document(side).map_err(|why| call.blocked(side, why))? else {
            call.leave_bodiless();
            return Ok(());
        };
        let edits = self.0.iter().map(|(pointer, source)| {
            let change = match source {
                Source::Nothing => Change::Remove,
                Source::Literal(text) => Change::Set(text.clone()),
                Source::Expression(own) => {
                    Change::Set(call.value(own)?.to_json_text(&call.budget)?.into())
                }
            };
            Ok(Edit { pointer, change })
        });
        let edits = edits.collect::<Result<Vec<_>, Stop>>()?;
        let edited = edit(document, &edits, &call.room).map_err(|why| call.blocked(side, why))?;
        call.message().set_text(edited);
        Ok(())
    }
}
