use http::StatusCode;
use keygate_core::FieldError;
use keygate_expression::Section;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::context::{CompileContext, Needs};
use crate::state::CallState;
use crate::step::{Action, Policy, Step};
use crate::stop::{Stop, response_status};

/// Replaces the response's status.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct SetStatus {
    /// With 204, 205 or 304, the response loses its body.
    #[schemars(range(min = 200, max = 599))]
    pub status: u16,
}

struct SetStatusStep(StatusCode);

impl Policy for SetStatus {
    const EXPLAINED_FIELDS: &[&str] = &["status"];

    fn compile(&self, context: &mut CompileContext) -> Result<Action, FieldError> {
        context.need(Needs::REPLACES_RESPONSE, context.section == Section::Outbound);
        Ok(SetStatusStep(response_status(self.status)?).into())
    }
}

impl Step for SetStatusStep {
    fn run(&self, call: &mut CallState) -> Result<(), Stop> {
        let Some(response) = &mut call.response else { return Ok(()) };
        if response.message.is_tunnel && response.status != self.0 {
            return Err(Stop::Failed(
                "a gRPC or WebSocket response cannot have another status".into(),
            ));
        }
        response.status = self.0;
        Ok(())
    }
}
