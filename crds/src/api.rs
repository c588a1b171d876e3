use jiff::Timestamp;
use keygate_snapshot::current::{ApiEntry, Backend, Llm, NamedBackend, Operation, Policies};
use keygate_snapshot::schema::{is_default, rule};
use keygate_snapshot::{KeyNames, Name, OnInvalidKey, Period};
use kube::CustomResource;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::status::Time;
use crate::{Consent, Progress};

/// What the Api is, and who may call it.
#[derive(CustomResource, Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[kube(group = "keygate.dev", version = "v1alpha1", kind = "Api", namespaced)]
#[kube(status = "ApiStatus", shortname = "kgapi", category = "keygate")]
#[kube(doc = "An Api is a backend that the gateway serves under a path.")]
#[kube(
    printcolumn(name = "Path", type_ = "string", json_path = ".spec.path"),
    printcolumn(name = "Access", type_ = "string", json_path = ".status.access"),
    printcolumn(
        name = "Ready",
        type_ = "string",
        json_path = ".status.conditions[?(@.type==\"Ready\")].status"
    ),
    printcolumn(
        name = "Reason",
        type_ = "string",
        json_path = ".status.conditions[?(@.type==\"Ready\")].reason"
    ),
    printcolumn(name = "Backend", type_ = "string", json_path = ".spec.serviceUrl", priority = 1),
    printcolumn(name = "Age", type_ = "date", json_path = ".metadata.creationTimestamp")
)]
#[serde(rename_all = "camelCase", default)]
#[schemars(extend("required" = ["path", "serviceUrl"]))]
#[non_exhaustive]
pub struct ApiSpec {
    /// A name for people.
    #[serde(skip_serializing_if = "is_default")]
    #[schemars(length(max = 512))]
    pub display_name: String,
    /// What the Api does.
    #[serde(skip_serializing_if = "is_default")]
    #[schemars(length(max = 16384))]
    pub description: String,
    /// The path that the Api is served under, such as weather or v2/orders. "" is the root.
    /// Outer slashes and ASCII case are ignored.
    #[schemars(length(max = 512), extend("x-kubernetes-validations" = rule(
        "self.matches('^/*([A-Za-z0-9._~:@$+,=-]+(/[A-Za-z0-9._~:@$+,=-]+)*)?/*$') \
         && !self.matches('(^|/)[.][.]?(/|$)')",
        "write a path like weather or v2/orders, of letters, digits and ._~:@$+,=- \
         with no empty or dot segments",
    )))]
    pub path: String,
    /// The host names that it is served for, with no port. *.example.com stands for every name
    /// under example.com, and an Api with the exact name comes first. Empty: any host.
    #[serde(skip_serializing_if = "is_default")]
    #[schemars(length(max = 128))]
    #[schemars(inner(
        length(max = 254),
        pattern(r"^(\*\.)?[A-Za-z0-9_-]+(\.[A-Za-z0-9_-]+)*\.?$")
    ))]
    pub hosts: Vec<String>,
    /// The backend, such as http://weather:8080/v1. What follows the Api's path is appended to it.
    /// A host with no dot is a Service in this namespace.
    #[schemars(length(max = 2048), extend("x-kubernetes-validations" = rule(
        r"self.matches(r'^https?://([A-Za-z0-9._-]+|\[[0-9A-Fa-f:.]+\])(:[0-9]{1,5})?(/[^\s?#]*)?$')",
        "write a URL like http://weather:8080/v1, with no credentials, query or fragment",
    )))]
    pub service_url: String,
    /// How to talk to the backend: the protocol, TLS, repeated slashes and credentials.
    #[serde(skip_serializing_if = "is_default")]
    pub backend: Backend,
    /// Further backends, or pools of them, for setBackend and sendRequest policies.
    #[serde(skip_serializing_if = "is_default")]
    #[schemars(length(max = 16))]
    #[schemars(extend("x-kubernetes-list-type" = "map", "x-kubernetes-list-map-keys" = ["name"]))]
    pub backends: Vec<NamedBackend>,
    /// If false, calls with no key are admitted.
    pub subscription_required: bool,
    /// Where clients put their key.
    pub subscription_key_parameter_names: KeyNames,
    /// Deny refuses a key that is not valid here. Ignore treats the call as one with no key.
    pub on_invalid_key: OnInvalidKey,
    /// How long to wait for the backend's response headers once the request has been sent, and
    /// how long its body may stand still before that.
    pub timeout: Period,
    /// The most bytes of one body that the gateway holds, as for a policy, a retry or the cache. Default:
    /// 2097152, which is 2 MiB.
    #[serde(skip_serializing_if = "is_default")]
    #[schemars(range(min = 0, max = 16777216))]
    pub max_body_bytes: Option<u32>,
    /// The backend is a language model's API. The gateway then reads how many tokens each call uses.
    #[serde(skip_serializing_if = "is_default")]
    pub llm: Option<Llm>,
    /// The calls that the Api offers; any other gets 404. Empty: everything is forwarded.
    #[serde(skip_serializing_if = "is_default")]
    #[schemars(length(max = 1000))]
    #[schemars(extend("x-kubernetes-list-type" = "map", "x-kubernetes-list-map-keys" = ["name"]))]
    pub operations: Vec<Operation>,
    /// The namespaces whose Subscriptions may have this Api as their scope. It does not affect
    /// Subscriptions to a Product that contains the Api.
    pub allowed_subscribers: Consent,
    /// The namespaces whose Products may contain this Api.
    pub allowed_products: Consent,
    /// Policies for every call to the Api. They run after the global and product policies.
    #[serde(skip_serializing_if = "is_default")]
    pub policies: Policies,
}

impl Default for ApiSpec {
    fn default() -> Self {
        Self {
            display_name: String::new(),
            description: String::new(),
            path: String::new(),
            hosts: Vec::new(),
            service_url: String::new(),
            backend: Backend::default(),
            backends: Vec::new(),
            subscription_required: true,
            subscription_key_parameter_names: KeyNames::default(),
            on_invalid_key: OnInvalidKey::Deny,
            timeout: Period::from_seconds(300),
            max_body_bytes: None,
            llm: None,
            operations: Vec::new(),
            allowed_subscribers: Consent::default(),
            allowed_products: Consent::default(),
            policies: Policies::default(),
        }
    }
}

impl ApiSpec {
    /// As much of its [`entry`](Self::entry) as routing needs.
    #[doc(hidden)]
    pub fn route(&self, name: &Name) -> ApiEntry {
        let mut entry = ApiEntry::new(name.clone(), self.service_url.clone(), self.timeout);
        entry.path = self.path.trim_matches('/').to_owned();
        let normal = |host: &String| host.trim_end_matches('.').to_ascii_lowercase();
        entry.hosts = self.hosts.iter().map(normal).collect();
        entry.hosts.sort();
        entry.hosts.dedup();
        entry
    }

    /// The entry that the Api asks for, before the operator weighs it against other objects.
    #[doc(hidden)]
    pub fn entry(&self, name: &Name) -> ApiEntry {
        let mut entry = self.route(name);
        entry.subscription_required = self.subscription_required;
        entry.key_names = self.subscription_key_parameter_names.clone();
        entry.on_invalid_key = self.on_invalid_key;
        (entry.max_body_bytes, entry.llm) = (self.max_body_bytes, self.llm);
        (entry.backend, entry.backends) = (self.backend.clone(), self.backends.clone());
        // The default value is left out, so that an older gateway can load the snapshot.
        entry.backend.merge_slashes.take_if(|merges| *merges);
        (entry.operations, entry.policies) = (self.operations.clone(), self.policies.clone());
        entry
    }
}

/// What the operator made of the Api.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
#[non_exhaustive]
pub struct ApiStatus {
    #[serde(flatten)]
    pub progress: Progress,
    /// Open if the Api can be called with no key.
    #[serde(skip_serializing_if = "is_default")]
    pub access: Option<Access>,
    /// The open Product that admits calls with no key, as namespace/name.
    #[serde(skip_serializing_if = "is_default")]
    #[schemars(length(max = 317))]
    pub open_product: Option<String>,
    /// The hosts that it does not get, if it is served for its other hosts.
    #[serde(skip_serializing_if = "is_default")]
    #[schemars(length(max = 128), inner(length(max = 254)))]
    pub refused_hosts: Vec<String>,
    /// The Secrets that every gateway takes the backends' credentials from.
    #[serde(skip_serializing_if = "is_default")]
    #[schemars(length(max = 1024))]
    pub credentials: Vec<CredentialStatus>,
}

#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct CredentialStatus {
    /// A Secret in this namespace.
    #[schemars(length(max = 253))]
    pub secret_name: String,
    /// Its resourceVersion that every gateway uses.
    #[schemars(length(max = 64))]
    pub secret_version: String,
    /// When the last gateway took up that version.
    #[schemars(with = "Time")]
    pub in_use_since: Timestamp,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum Access {
    KeyRequired,
    Open,
}
