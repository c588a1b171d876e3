use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{check_header_name, check_header_values};
use crate::Invalid;
use crate::schema::{self, is_default, rule, rules};

const FRAMING: [&str; 9] = [
    "connection",
    "content-length",
    "expect",
    "keep-alive",
    "proxy-connection",
    "te",
    "trailer",
    "transfer-encoding",
    "upgrade",
];
const NO_FRAMING: &str = "choose another header: the gateway manages framing headers";
const NOT_OURS: &str = "choose another header: only the gateway sets X-Keygate-* headers";

pub(super) const VALUES_RULE: &str = "(has(self.existsAction) && self.existsAction == 'Delete') \
    != (has(self.values) && self.values.size() > 0)";
pub(super) const VALUES_REMEDY: &str = "give values, or existsAction: Delete and none";

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[schemars(extend("x-kubernetes-validations" = rule(VALUES_RULE, VALUES_REMEDY)))]
pub struct SetHeader {
    /// The header's name, with no spaces or colon. Framing headers and X-Keygate-* are refused.
    #[schemars(length(max = 128), pattern(schema::TOKEN))]
    #[schemars(extend("x-kubernetes-validations" = rules(&[
        (&format!("!(self.lowerAscii() in {FRAMING:?})"), NO_FRAMING),
        ("!self.lowerAscii().startsWith('x-keygate-')", NOT_OURS),
    ])))]
    pub name: String,
    /// One header line is sent for each, so none may hold a line break. They are stored in a ConfigMap, so hold no secrets.
    #[serde(default, skip_serializing_if = "is_default")]
    #[schemars(length(max = 32), inner(length(max = 8192), pattern(schema::HEADER_TEXT)))]
    pub values: Vec<String>,
    /// What to do if the header is there already. Default: Override.
    #[serde(default, skip_serializing_if = "is_default")]
    pub exists_action: ExistsAction,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum ExistsAction {
    #[default]
    Override,
    Skip,
    Append,
    Delete,
}

impl ExistsAction {
    pub(super) fn check(self, values: &[String]) -> Result<(), Invalid> {
        Invalid::unless((self == Self::Delete) == values.is_empty(), "values", VALUES_REMEDY)
    }
}

impl SetHeader {
    pub(super) fn check(&self) -> Result<(), Invalid> {
        check_header_name("name", &self.name)?;
        let framing = FRAMING.iter().any(|name| self.name.eq_ignore_ascii_case(name));
        Invalid::unless(!framing, "name", NO_FRAMING)?;
        Invalid::unless(!is_gateway_header(&self.name), "name", NOT_OURS)?;
        check_header_values("values", &self.values)?;
        self.exists_action.check(&self.values)
    }
}

/// Whether a backend could take `name` for an `X-Keygate-*` header. CGI reads `_` as `-`.
pub fn is_gateway_header(name: &str) -> bool {
    const PREFIX: &[u8] = b"x-keygate-";
    let same = |(found, wanted): (u8, &u8)| match wanted {
        b'-' => !found.is_ascii_alphanumeric(),
        _ => found.eq_ignore_ascii_case(wanted),
    };
    name.len() >= PREFIX.len() && name.bytes().zip(PREFIX).all(same)
}
