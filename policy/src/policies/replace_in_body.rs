use keygate_body::Replacement;
use keygate_core::FieldError;
use keygate_expression::Section;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::context::{CompileContext, Needs};
use crate::state::CallState;
use crate::step::{Action, Policy, Step};
use crate::stop::Stop;

/// Replaces every match of a text in the body, while it streams.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct ReplaceInBody {
    /// The exact text, which is no pattern.
    #[schemars(length(min = 1, max = 1024))]
    pub from: String,
    /// It may be empty.
    #[schemars(length(max = 8192))]
    pub to: String,
}

struct ReplaceInBodyStep([Replacement; 1]);

impl Policy for ReplaceInBody {
    fn compile(&self, context: &mut CompileContext) -> Result<Action, FieldError> {
        context.changes_body();
        context.need(Needs::STREAMING_STEP, context.section == Section::Outbound);
        let replacement = Replacement::new(&self.from, &self.to);
        let replacement =
            replacement.ok_or_else(|| FieldError::new("from", "write the text to replace"))?;
        Ok(ReplaceInBodyStep([replacement]).into())
    }
}

impl Step for ReplaceInBodyStep {
    fn run(&self, call: &mut CallState) -> Result<(), Stop> {
        Ok(call.replace_in_body(&self.0).map_err(|why| call.blocked(call.side(), why))?)
    }
}
