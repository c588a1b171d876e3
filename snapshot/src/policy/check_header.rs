use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::check_header_name;
use crate::Invalid;
use crate::schema::{self, is_default};

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct CheckHeader {
    /// The header that a call must have.
    #[schemars(length(max = 128), pattern(schema::TOKEN))]
    pub name: String,
    /// Every line of the header must be one of these. Empty: any value will do.
    #[serde(default, skip_serializing_if = "is_default")]
    #[schemars(length(max = 256), inner(length(max = 8192), pattern(schema::HEADER_TEXT)))]
    pub values: Vec<String>,
    /// Whether to compare values without regard to case. Default: false.
    #[serde(default, skip_serializing_if = "is_default")]
    pub ignore_case: bool,
    /// The refusal's status. Default: 401.
    #[serde(default, skip_serializing_if = "is_default")]
    #[schemars(range(min = 400, max = 599))]
    pub failed_status: Option<u16>,
    /// The refusal's message. Default: one that names the header.
    #[serde(default, skip_serializing_if = "is_default")]
    #[schemars(length(max = 1024))]
    pub failed_message: Option<String>,
}

impl CheckHeader {
    pub(super) fn check(&self) -> Result<(), Invalid> {
        check_header_name("name", &self.name)?;
        let refuses = self.failed_status.is_none_or(|status| (400..600).contains(&status));
        Invalid::unless(refuses, "failedStatus", "write a status from 400 to 599")
    }
}
