use keygate_core::schema::is_default;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct Llm {
    /// Whose API the backend has. keygate does not translate between them.
    pub format: LlmFormat,
    /// Under a token limit, a request with no cap on its output gets this one. Default: 4096.
    #[serde(default, skip_serializing_if = "is_default")]
    #[schemars(range(min = 1, max = 10_000_000))]
    pub default_max_tokens: Option<u32>,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub enum LlmFormat {
    #[default]
    OpenAI,
    Anthropic,
    Gemini,
}

impl Llm {
    pub(crate) fn default_cap(self) -> u64 {
        self.default_max_tokens.unwrap_or(4096).into()
    }
}
