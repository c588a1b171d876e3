use keygate_snapshot::schema::is_default;
use keygate_snapshot::{Name, Scope};
use kube::CustomResource;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::reference::{NAMESPACE, OBJECT_NAME};
use crate::{LocalReference, Progress};

/// The decision, and whom it is about.
#[derive(
    CustomResource, Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema,
)]
#[kube(group = "keygate.dev", version = "v1alpha1", kind = "Approval", namespaced)]
#[kube(status = "ApprovalStatus", shortname = "kgapproval", category = "keygate")]
#[kube(
    doc = "An Approval is a publisher's word on Subscriptions to a Product or Api in its namespace."
)]
#[kube(
    printcolumn(name = "From", type_ = "string", json_path = ".spec.subscription.namespace"),
    printcolumn(name = "Subscription", type_ = "string", json_path = ".spec.subscription.name"),
    printcolumn(name = "Scope", type_ = "string", json_path = ".spec.scope.*.name"),
    printcolumn(name = "Decision", type_ = "string", json_path = ".spec.decision"),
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
    printcolumn(name = "Age", type_ = "date", json_path = ".metadata.creationTimestamp")
)]
pub struct ApprovalSpec {
    /// The Subscription, or all those of a namespace.
    pub subscription: Subject,
    /// Exactly one of product and api. The Approval counts only while the Subscription asks for it.
    pub scope: ApprovalScope,
    /// Of several Approvals the strictest wins: Rejected, then Suspended, then Approved.
    #[serde(default)]
    pub decision: Decision,
    /// Why. The consumer sees it in the Subscription's status.
    #[serde(default, skip_serializing_if = "is_default")]
    #[schemars(length(max = 2048))]
    pub comment: String,
}

#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct Subject {
    /// The Subscription's namespace.
    #[schemars(length(max = 63), pattern(NAMESPACE))]
    pub namespace: String,
    /// The Subscription's name. Unset: every Subscription in the namespace.
    #[serde(default, skip_serializing_if = "is_default")]
    #[schemars(length(max = 253), pattern(OBJECT_NAME))]
    pub name: Option<String>,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub enum ApprovalScope {
    /// A Product in this namespace.
    Product(LocalReference),
    /// An Api in this namespace.
    Api(LocalReference),
}

impl Default for ApprovalScope {
    /// A scope that names nothing.
    fn default() -> Self {
        Self::Product(LocalReference::default())
    }
}

impl ApprovalScope {
    /// The scope that is meant by an Approval in `namespace`.
    pub fn resolve(&self, namespace: &str) -> Scope {
        match self {
            Self::Product(product) => Scope::Product(Name::new(namespace, &product.name)),
            Self::Api(api) => Scope::Api(Name::new(namespace, &api.name)),
        }
    }
}

// In order of strictness.
#[derive(
    Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, JsonSchema,
)]
pub enum Decision {
    #[default]
    Approved,
    Suspended,
    Rejected,
}

/// What the operator made of the Approval.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct ApprovalStatus {
    #[serde(flatten)]
    pub progress: Progress,
}
