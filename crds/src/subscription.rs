use std::collections::BTreeMap;

use jiff::Timestamp;
use keygate_snapshot::schema::{is_default, rule};
use keygate_snapshot::{KeySlot, Name, Period, Scope, State};
use kube::CustomResource;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::reference::OBJECT_NAME;
use crate::status::Time;
use crate::{Progress, Reference};

/// What the consumer asks for.
#[derive(
    CustomResource, Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema,
)]
#[kube(group = "keygate.dev", version = "v1alpha1", kind = "Subscription", namespaced)]
#[kube(status = "SubscriptionStatus", shortname = "kgsub", category = "keygate")]
#[kube(doc = "A Subscription is a pair of keys, kept in a Secret, that open a Product or an Api.")]
#[kube(
    printcolumn(name = "Scope", type_ = "string", json_path = ".status.scope"),
    printcolumn(name = "State", type_ = "string", json_path = ".status.state"),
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
    printcolumn(name = "Secret", type_ = "string", json_path = ".status.secretName"),
    printcolumn(name = "Owner", type_ = "string", json_path = ".spec.owner", priority = 1),
    printcolumn(name = "Expires", type_ = "string", json_path = ".spec.expiresAt", priority = 1),
    printcolumn(name = "Age", type_ = "date", json_path = ".metadata.creationTimestamp")
)]
#[serde(rename_all = "camelCase")]
pub struct SubscriptionSpec {
    /// A name for people.
    #[serde(default, skip_serializing_if = "is_default")]
    #[schemars(length(max = 512))]
    pub display_name: String,
    /// What the keys open: exactly one of product, api and allApis.
    pub scope: SubscriptionScope,
    /// Who the subscription is for; backends get it in X-Keygate-Owner. Empty: standalone.
    #[serde(default, skip_serializing_if = "is_default")]
    #[schemars(length(max = 320))]
    pub owner: String,
    /// Suspended and Cancelled refuse calls and keep the keys. Cancelled also gives up the
    /// subscription's place under subscriptionsLimit.
    #[serde(default)]
    pub state: DesiredState,
    /// When the keys stop working, such as 2027-01-01T00:00:00Z.
    // A string, because the API server accepts times that do not parse. Such a time must make only
    // this field invalid, and leave the rest of the object readable.
    #[serde(default, skip_serializing_if = "is_default")]
    #[schemars(with = "Option<Time>")]
    pub expires_at: Option<String>,
    /// Where the keys are kept, and how they change.
    #[serde(default, skip_serializing_if = "is_default")]
    pub keys: Keys,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub enum SubscriptionScope {
    /// Every Api in a Product, under that Product's policies.
    Product(Reference),
    /// One Api.
    Api(Reference),
    /// Every Api. It counts only in admin namespaces.
    AllApis {},
}

impl Default for SubscriptionScope {
    /// A scope that names nothing.
    fn default() -> Self {
        Self::Product(Reference::default())
    }
}

impl SubscriptionScope {
    /// The scope with its full name, for a Subscription in `namespace`.
    pub fn resolve(&self, namespace: &str) -> Scope {
        match self {
            Self::Product(product) => Scope::Product(product.resolve(namespace)),
            Self::Api(api) => Scope::Api(api.resolve(namespace)),
            Self::AllApis {} => Scope::AllApis,
        }
    }
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum DesiredState {
    #[default]
    Active,
    Suspended,
    Cancelled,
}

#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
#[schemars(extend("x-kubernetes-validations" = rule(
    "!(has(self.from) && has(self.rotateEvery))",
    "supplied keys are not rotated: remove rotateEvery, or remove from",
)))]
pub struct Keys {
    /// The Secret that the operator keeps the keys in. Default: <name>-keys. Changing it moves them.
    #[serde(skip_serializing_if = "is_default")]
    #[schemars(length(max = 253), pattern(OBJECT_NAME))]
    pub secret_name: Option<String>,
    /// Labels and annotations for that Secret. None are copied from the Subscription.
    #[serde(skip_serializing_if = "is_default")]
    pub secret_template: SecretTemplate,
    /// A Secret of yours that supplies primaryKey, secondaryKey or both. The rest is generated.
    #[serde(skip_serializing_if = "is_default")]
    pub from: Option<KeySource>,
    /// Raising a number above its highest so far replaces that key. Lowering it does nothing.
    #[serde(skip_serializing_if = "is_default")]
    pub regenerate: Regenerate,
    /// How often to replace the key that is not currentKey, and then move currentKey to it.
    #[serde(skip_serializing_if = "is_default")]
    pub rotate_every: Option<Period>,
}

impl Keys {
    /// The Secret that holds the keys of the Subscription called `subscription`.
    pub fn secret(&self, subscription: &Name) -> Name {
        match &self.secret_name {
            Some(name) => subscription.sibling(name),
            None => subscription.sibling(&format!("{}-keys", subscription.name())),
        }
    }
}

#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
pub struct SecretTemplate {
    /// The Secret's labels.
    #[serde(skip_serializing_if = "is_default")]
    #[schemars(extend("maxProperties" = 64, "additionalProperties" = {
        "type": "string", "maxLength": 63, "pattern": "^([A-Za-z0-9]([-A-Za-z0-9_.]*[A-Za-z0-9])?)?$",
    }))]
    pub labels: BTreeMap<String, String>,
    /// The Secret's annotations.
    #[serde(skip_serializing_if = "is_default")]
    #[schemars(extend("maxProperties" = 64, "additionalProperties" = {"type": "string", "maxLength": 4000}))]
    pub annotations: BTreeMap<String, String>,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct KeySource {
    /// A Secret in this namespace. While it is missing, calls are refused.
    #[schemars(length(max = 253), pattern(OBJECT_NAME))]
    pub secret_name: String,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
pub struct Regenerate {
    /// Raise this to replace the primary key.
    #[serde(skip_serializing_if = "is_default")]
    pub primary: u64,
    /// Raise this to replace the secondary key.
    #[serde(skip_serializing_if = "is_default")]
    pub secondary: u64,
}

impl Regenerate {
    pub fn of(self, slot: KeySlot) -> u64 {
        [self.primary, self.secondary][slot.index()]
    }

    /// The number to write to replace the key in `slot`. A GitOps sync may have lowered the spec's
    /// number, and only a number above the highest so far replaces the key.
    #[doc(hidden)]
    pub fn next(self, slot: KeySlot, status: &SubscriptionStatus) -> u64 {
        self.of(slot).max(status.key(slot).map_or(0, |key| key.regenerated)).saturating_add(1)
    }
}

impl SubscriptionStatus {
    pub fn key(&self, slot: KeySlot) -> Option<&KeyStatus> {
        [&self.primary_key, &self.secondary_key][slot.index()].as_ref()
    }
}

/// What the operator made of the Subscription.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
pub struct SubscriptionStatus {
    #[serde(flatten)]
    pub progress: Progress,
    /// Only Active admits calls.
    #[serde(skip_serializing_if = "is_default")]
    pub state: Option<State>,
    /// The scope in short: product/NAME, api/NAME or allApis, with NAMESPACE/NAME for another's.
    #[serde(skip_serializing_if = "is_default")]
    #[schemars(length(max = 325))]
    pub scope: String,
    /// The Secret that holds primaryKey, secondaryKey and currentKey.
    #[serde(skip_serializing_if = "is_default")]
    #[schemars(length(max = 253))]
    pub secret_name: Option<String>,
    /// The resourceVersion of the Secret whose keys every gateway enforces.
    #[serde(skip_serializing_if = "is_default")]
    #[schemars(length(max = 64))]
    pub secret_version: Option<String>,
    /// The primary key.
    #[serde(skip_serializing_if = "is_default")]
    pub primary_key: Option<KeyStatus>,
    /// The secondary key.
    #[serde(skip_serializing_if = "is_default")]
    pub secondary_key: Option<KeyStatus>,
    /// Which of the two the Secret's currentKey is.
    #[serde(skip_serializing_if = "is_default")]
    pub current_key: Option<KeySlot>,
    /// When rotateEvery next replaces a key.
    #[serde(skip_serializing_if = "is_default")]
    #[schemars(with = "Option<Time>")]
    pub next_rotation: Option<Timestamp>,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct KeyStatus {
    /// When the key was generated or supplied.
    #[schemars(with = "Time")]
    pub created_at: Timestamp,
    /// The highest value of keys.regenerate so far.
    #[serde(default, skip_serializing_if = "is_default")]
    pub regenerated: u64,
    /// Whether it came from keys.from.
    #[serde(default, skip_serializing_if = "is_default")]
    pub supplied: bool,
}
