//! The stored format: each entry is one line of the ConfigMap.

use std::collections::BTreeMap;
use std::sync::Arc;

use keygate_core::schema::{self, is_default};
use keygate_core::{KeyDigest, KeyNames, Name, Period, Scope, State};
use keygate_policy::spec::{Llm, Policies};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::backend::{Backend, NamedBackend};

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub enum Entry {
    GlobalPolicies(Arc<Policies>),
    Api(Arc<ApiEntry>),
    Product(Arc<ProductEntry>),
    Subscription(Arc<SubscriptionEntry>),
}

#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum EntryId {
    GlobalPolicies,
    Api(Name),
    Product(Name),
    Subscription(Name),
}

impl Entry {
    /// The largest size of an entry, which must fit in a ConfigMap of 1 MiB.
    pub const MAX_BYTES: usize = 960 * 1024;

    pub fn id(&self) -> EntryId {
        match self {
            Self::GlobalPolicies(_) => EntryId::GlobalPolicies,
            Self::Api(api) => EntryId::Api(api.name.clone()),
            Self::Product(product) => EntryId::Product(product.name.clone()),
            Self::Subscription(subscription) => EntryId::Subscription(subscription.name.clone()),
        }
    }

    pub fn fits(&self) -> bool {
        self.line().len() <= Self::MAX_BYTES
    }

    pub(crate) fn line(&self) -> String {
        serde_json::to_string(self).expect("entries hold only text, numbers and lists")
    }
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct ApiEntry {
    pub name: Name,
    /// With no outer slashes; empty for the root.
    pub path: String,
    /// In lower case, with no final dot, and perhaps starting with `*.`; empty for any host.
    #[serde(default, skip_serializing_if = "is_default")]
    pub hosts: Vec<String>,
    /// The Api keeps its route, and every call to it gets 503.
    #[serde(default, skip_serializing_if = "is_default")]
    pub broken: bool,
    pub service_url: String,
    #[serde(default, skip_serializing_if = "is_default")]
    pub backend: Backend,
    #[serde(default, skip_serializing_if = "is_default")]
    pub backends: Vec<NamedBackend>,
    /// The version of each Secret or ServiceAccount's token that the Api's credentials come from,
    /// as `UID/VERSION`. A version reveals nothing of the content.
    #[serde(default, skip_serializing_if = "is_default")]
    pub secrets: BTreeMap<String, String>,
    pub timeout: Period,
    #[serde(default, skip_serializing_if = "is_default")]
    pub max_body_bytes: Option<u32>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub llm: Option<Llm>,
    pub subscription_required: bool,
    #[serde(default, skip_serializing_if = "is_default")]
    pub open_product: Option<Name>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub key_names: KeyNames,
    #[serde(default, skip_serializing_if = "is_default")]
    pub on_invalid_key: OnInvalidKey,
    /// The Api is in an admin namespace, so its backend may see all-APIs keys.
    #[serde(default, skip_serializing_if = "is_default")]
    pub admin: bool,
    #[serde(default, skip_serializing_if = "is_default")]
    pub operations: Vec<Operation>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub policies: Policies,
}

impl ApiEntry {
    /// An Api at the root of any host, which needs a key and has no policies.
    pub fn new(name: Name, service_url: String, timeout: Period) -> Self {
        Self {
            name,
            path: String::new(),
            hosts: Vec::new(),
            broken: false,
            service_url,
            backend: Backend::default(),
            backends: Vec::new(),
            secrets: BTreeMap::new(),
            timeout,
            max_body_bytes: None,
            llm: None,
            subscription_required: true,
            open_product: None,
            key_names: KeyNames::default(),
            on_invalid_key: OnInvalidKey::Deny,
            admin: false,
            operations: Vec::new(),
            policies: Policies::default(),
        }
    }

    /// A copy that keeps the route, gives every call 503, and holds nothing that could be in error or
    /// that an older gateway could not read.
    #[doc(hidden)]
    #[must_use]
    pub fn to_broken(&self) -> Self {
        let (backend, backends, secrets, operations, policies) = Default::default();
        let broken = Self { broken: true, max_body_bytes: None, llm: None, ..self.clone() };
        Self { backend, backends, secrets, operations, policies, ..broken }
    }

    /// The most bytes of one body that the gateway holds for this Api.
    #[doc(hidden)]
    pub fn body_limit(&self) -> usize {
        self.max_body_bytes.map_or(2 << 20, |bytes| bytes as usize)
    }
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum OnInvalidKey {
    #[default]
    Deny,
    Ignore,
}

/// A method and path that the Api offers.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct Operation {
    /// Letters, digits and ._- that are unique within the Api. It appears in the access log and names the operation's counters.
    #[schemars(length(max = 128), pattern(schema::LABEL))]
    pub name: String,
    /// An HTTP method in capitals, or * for any.
    #[schemars(length(max = 32), pattern(r"^([A-Z][A-Z_-]*|\*)$"))]
    pub method: String,
    /// The path after the Api's own, such as /cities/{id}, /tiles/{x},{y}.png or /files/*.
    /// It may require query fields, as in /search?city={city}. A literal segment beats a parameter.
    #[schemars(length(max = 1024), pattern(URL_TEMPLATE))]
    pub url_template: String,
    /// Policies for this operation. They run after the Api's.
    #[serde(default, skip_serializing_if = "is_default")]
    pub policies: Policies,
}

const URL_TEMPLATE: &str = r"^(/[^/{}*?#;\s]*((\{[^/{}*?#;\s]+\}[^/{}*?#;\s]+)*\{[^/{}*?#;\s]+\}[^/{}*?#;\s]*)?)*(/|/\*|/\{\*[^/{}*?#;\s]*\})?(\?[^{}=&#\s]+(=([^{}&#\s]*|\{[^{}&#\s]+\}))?(&[^{}=&#\s]+(=([^{}&#\s]*|\{[^{}&#\s]+\}))?)*)?$";

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct ProductEntry {
    pub name: Name,
    /// The Apis that are served and allow this Product to contain them.
    pub apis: Vec<Name>,
    /// Every call that is made under this Product gets 503.
    #[serde(default, skip_serializing_if = "is_default")]
    pub broken: bool,
    #[serde(default, skip_serializing_if = "is_default")]
    pub policies: Policies,
    /// As [`ApiEntry::secrets`], for the Secrets that its policies read.
    #[serde(default, skip_serializing_if = "is_default")]
    pub secrets: BTreeMap<String, String>,
    /// Set if the Product takes subscribers from the portal. See [`Scope::tenant`].
    #[serde(default, skip_serializing_if = "is_default")]
    pub portal_namespace: Option<String>,
}

impl ProductEntry {
    /// A Product with no Apis and no policies.
    pub fn new(name: Name) -> Self {
        let (policies, secrets) = Default::default();
        Self { name, apis: Vec::new(), broken: false, policies, secrets, portal_namespace: None }
    }

    /// As [`ApiEntry::to_broken`].
    #[doc(hidden)]
    #[must_use]
    pub fn to_broken(&self) -> Self {
        let (policies, secrets) = Default::default();
        Self { broken: true, policies, secrets, ..self.clone() }
    }
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct SubscriptionEntry {
    pub name: Name,
    pub scope: Scope,
    pub state: State,
    /// Primary, then secondary.
    pub keys: [Option<KeyDigest>; 2],
    /// Where quota windows start, in Unix seconds.
    pub start: i64,
    /// In Unix milliseconds.
    #[serde(default, skip_serializing_if = "is_default")]
    pub expires_at: Option<i64>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub owner: Box<str>,
    /// The subscription counts towards its Product's `subscriptionsLimit`, though it is not Active.
    #[serde(default, skip_serializing_if = "is_default")]
    pub keeps_place: bool,
}
