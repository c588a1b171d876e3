use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::ExistsAction;
use super::set_header::{VALUES_REMEDY, VALUES_RULE};
use crate::Invalid;
use crate::schema::{is_default, rule};

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[schemars(extend("x-kubernetes-validations" = rule(VALUES_RULE, VALUES_REMEDY)))]
pub struct SetQueryParameter {
    /// The parameter, as plain text: the gateway encodes it.
    #[schemars(length(min = 1, max = 256))]
    pub name: String,
    /// The parameter is sent once for each, as plain text: the gateway encodes it.
    #[serde(default, skip_serializing_if = "is_default")]
    #[schemars(length(max = 32), inner(length(max = 4096)))]
    pub values: Vec<String>,
    /// What to do if the parameter is there already. Default: Override.
    #[serde(default, skip_serializing_if = "is_default")]
    pub exists_action: ExistsAction,
}

impl SetQueryParameter {
    pub(super) fn check(&self) -> Result<(), Invalid> {
        Invalid::unless(!self.name.is_empty(), "name", "name the parameter")?;
        self.exists_action.check(&self.values)
    }
}
