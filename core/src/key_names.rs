use http::HeaderName;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::schema;

/// Where clients put their key.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
pub struct KeyNames {
    /// The request header that carries the key.
    #[schemars(length(max = 128), pattern(schema::TOKEN))]
    pub header: String,
    /// The query parameter that carries the key. It is read only if the header is absent.
    #[schemars(length(max = 128), pattern("^[A-Za-z0-9._~$-]+$"))]
    pub query: String,
}

impl KeyNames {
    pub const USUAL_HEADER: HeaderName = HeaderName::from_static("ocp-apim-subscription-key");
    pub const USUAL_QUERY: &str = "subscription-key";

    /// `None` if `header` is not a valid header name.
    pub fn header_name(&self) -> Option<HeaderName> {
        // Apis with the default name share one static value, which stays in the processor's cache.
        let name: HeaderName = self.header.parse().ok()?;
        Some(if name == Self::USUAL_HEADER { Self::USUAL_HEADER } else { name })
    }
}

impl Default for KeyNames {
    fn default() -> Self {
        Self { header: "Ocp-Apim-Subscription-Key".into(), query: Self::USUAL_QUERY.into() }
    }
}
