use keygate_core::schema::{self, is_default, rule};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::backend_auth::spec::Credentials;
use crate::failover::{CircuitBreaker, PoolMember, Retry};

const SERVER_NAME: &str = "^[A-Za-z0-9]([A-Za-z0-9.-]*[A-Za-z0-9])?$";

/// How the gateway talks to the backend.
#[derive(Debug, Clone, Default, PartialEq, Eq, Hash, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
#[non_exhaustive]
pub struct Backend {
    /// Auto (the default) uses HTTP/2 for gRPC calls and HTTP/1.1 for the rest. Http2 uses HTTP/2
    /// for every call but a WebSocket, with prior knowledge if serviceUrl is http.
    #[serde(skip_serializing_if = "is_default")]
    pub protocol: Protocol,
    /// PEM certificates of the authorities to trust for an https serviceUrl, in place of the
    /// system's.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1, max = 65536))]
    pub ca_bundle: Option<String>,
    /// The name to expect in the backend's certificate. Default: the host in serviceUrl.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 253), pattern(SERVER_NAME))]
    pub server_name: Option<String>,
    /// Accepts any certificate, so anyone on the way can read and change the calls. Prefer caBundle.
    #[serde(skip_serializing_if = "is_default")]
    pub insecure_skip_verify: bool,
    /// If false, the backend gets repeated slashes as the client sent them, as in
    /// /fetch/https://example.com. Routing and policies see them merged even so. Default: true.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub merge_slashes: Option<bool>,
    /// Credentials that the gateway sends to the backend, from Secrets in the Api's namespace that
    /// have the label keygate.dev/credential: "true".
    #[serde(skip_serializing_if = "is_default")]
    pub credentials: Credentials,
    /// Sends a request again if the backend fails.
    #[serde(skip_serializing_if = "is_default")]
    pub retry: Option<Retry>,
    /// Stops calling the backend for a while if it keeps failing.
    #[serde(skip_serializing_if = "is_default")]
    pub circuit_breaker: Option<CircuitBreaker>,
}

/// A further backend or a pool of them, for setBackend or sendRequest. It takes nothing from the
/// Api's backend.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[schemars(extend("x-kubernetes-validations" = rule(
    "has(self.serviceUrl) != has(self.pool)",
    "give exactly one of serviceUrl and pool",
)))]
#[non_exhaustive]
pub struct NamedBackend {
    /// Letters, digits and ._- that are unique within the Api.
    #[schemars(length(max = 63), pattern(schema::LABEL))]
    pub name: String,
    /// A URL like http://weather:8080/v1, as in spec.serviceUrl.
    #[serde(default, skip_serializing_if = "is_default")]
    #[schemars(length(max = 2048), pattern(schema::SERVICE_URL))]
    pub service_url: String,
    /// The backends that share its calls, in place of serviceUrl.
    #[serde(default, skip_serializing_if = "is_default")]
    #[schemars(length(min = 1, max = 16))]
    pub pool: Vec<PoolMember>,
    /// As in spec.backend.
    #[serde(default, skip_serializing_if = "is_default")]
    pub protocol: Protocol,
    /// As in spec.backend.
    #[serde(default, skip_serializing_if = "is_default")]
    #[schemars(length(min = 1, max = 65536))]
    pub ca_bundle: Option<String>,
    /// As in spec.backend.
    #[serde(default, skip_serializing_if = "is_default")]
    #[schemars(length(max = 253), pattern(SERVER_NAME))]
    pub server_name: Option<String>,
    /// As in spec.backend.
    #[serde(default, skip_serializing_if = "is_default")]
    pub insecure_skip_verify: bool,
    /// As in spec.backend.
    #[serde(default, skip_serializing_if = "is_default")]
    pub merge_slashes: Option<bool>,
    /// As in spec.backend.
    #[serde(default, skip_serializing_if = "is_default")]
    pub credentials: Credentials,
    /// As in spec.backend. A call to a pool goes by the pool's retry, and not by a member's.
    #[serde(default, skip_serializing_if = "is_default")]
    pub retry: Option<Retry>,
    /// As in spec.backend.
    #[serde(default, skip_serializing_if = "is_default")]
    pub circuit_breaker: Option<CircuitBreaker>,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash, Serialize, Deserialize, JsonSchema)]
pub enum Protocol {
    #[default]
    Auto,
    Http2,
}
