use keygate_snapshot::schema::{is_default, rule};
use keygate_snapshot::{Name, Scope, canonical_owner};
use kube::CustomResource;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::reference::{NAMESPACE, OBJECT_NAME};
use crate::{LocalReference, Progress, Reference};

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
    printcolumn(
        name = "Owner",
        type_ = "string",
        json_path = ".spec.subscription.owner",
        priority = 1
    ),
    printcolumn(name = "Age", type_ = "date", json_path = ".metadata.creationTimestamp")
)]
#[non_exhaustive]
pub struct ApprovalSpec {
    /// The Subscription, or all those of an owner or of a namespace.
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
#[schemars(extend("x-kubernetes-validations" = rule(
    "!(has(self.name) && has(self.owner))",
    "give name for one Subscription or owner for all of an owner's, and not both",
)))]
#[non_exhaustive]
pub struct Subject {
    /// The Subscription's namespace.
    #[schemars(length(max = 63), pattern(NAMESPACE))]
    pub namespace: String,
    /// The Subscription's name. With no name and no owner: every Subscription in the namespace.
    #[serde(default, skip_serializing_if = "is_default")]
    #[schemars(length(max = 253), pattern(OBJECT_NAME))]
    pub name: Option<String>,
    /// Every Subscription in the namespace with this spec.owner, present and future.
    #[serde(default, skip_serializing_if = "is_default")]
    #[schemars(length(min = 1, max = 320))]
    pub owner: Option<String>,
}

impl Subject {
    /// Every Subscription in `namespace`.
    pub fn all_in(namespace: &str) -> Self {
        Self { namespace: namespace.into(), name: None, owner: None }
    }

    pub fn named(subscription: &Name) -> Self {
        Self { name: Some(subscription.name().into()), ..Self::all_in(subscription.namespace()) }
    }

    pub fn owned_by(namespace: &str, owner: &str) -> Self {
        Self { owner: Some(owner.into()), ..Self::all_in(namespace) }
    }

    /// Whether the subject includes `subscription`, whose `spec.owner` is `owner`.
    pub fn covers(&self, subscription: &Name, owner: &str) -> bool {
        self.namespace == subscription.namespace()
            && self.name.as_ref().is_none_or(|name| name == subscription.name())
            && self
                .owner
                .as_ref()
                .is_none_or(|wanted| canonical_owner(wanted) == canonical_owner(owner))
    }
}

impl ApprovalSpec {
    pub fn new(subscription: Subject, scope: ApprovalScope, decision: Decision) -> Self {
        Self { subscription, scope, decision, comment: String::new() }
    }

    /// Whether an Approval with this spec has any effect in `namespace`.
    ///
    /// An Approval for another namespace's Product applies only to Subscriptions in the Approval's
    /// own namespace. Any such Approval may suspend or reject, but only an Approval in the portal's
    /// namespace may approve. So if the portal moves to another namespace, the suspensions and
    /// rejections in the old namespace stay in force.
    pub fn counts_in(&self, namespace: &str, portal: Option<&str>) -> bool {
        self.scope.target(namespace).namespace() == namespace
            || self.subscription.namespace == namespace
                && (portal == Some(namespace) || self.decision != Decision::Approved)
    }
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub enum ApprovalScope {
    /// A Product in this namespace. Only the portal's Approvals name another namespace.
    Product(Reference),
    /// An Api in this namespace.
    Api(LocalReference),
}

impl Default for ApprovalScope {
    /// A scope that names nothing.
    fn default() -> Self {
        Self::Product(Reference::default())
    }
}

impl ApprovalScope {
    /// The scope with its full name, for an Approval in `namespace`.
    pub fn resolve(&self, namespace: &str) -> Scope {
        match self {
            Self::Product(_) => Scope::Product(self.target(namespace)),
            Self::Api(_) => Scope::Api(self.target(namespace)),
        }
    }

    /// The full name of the Product or Api, for an Approval in `namespace`.
    pub fn target(&self, namespace: &str) -> Name {
        match self {
            Self::Product(product) => product.resolve(namespace),
            Self::Api(api) => Name::new(namespace, &api.name),
        }
    }
}

// From least to most strict.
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
