use keygate_core::{FieldError, query};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::context::CompileContext;
use crate::state::CallState;
use crate::step::{Action, Policy, Step};
use crate::stop::Stop;

/// Keeps the key from the backend: removes the Api's key header and query parameter.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct RemoveSubscriptionKey {}

impl Policy for RemoveSubscriptionKey {
    fn compile(&self, _: &mut CompileContext) -> Result<Action, FieldError> {
        Ok(self.clone().into())
    }
}

impl Step for RemoveSubscriptionKey {
    fn run(&self, call: &mut CallState) -> Result<(), Stop> {
        let (Some(api), request) = (&call.facts.api, &mut call.request) else { return Ok(()) };
        api.key_header.iter().for_each(|name| drop(request.message.headers.remove(name)));
        query::remove(&mut request.query, &api.key_names.query);
        Ok(())
    }
}
