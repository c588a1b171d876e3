//! keygate's Kubernetes resources, the CRDs that are generated from them, and validation of a
//! manifest against the CRDs.
//!
//! Field comments are what `kubectl explain` shows. The parts of a resource that reach gateways
//! unchanged, such as policies, are defined in `keygate-snapshot`.

#![allow(clippy::duplicated_attributes, reason = "printer columns repeat their types")]

mod api;
mod approval;
#[doc(hidden)]
pub mod attribution;
mod consent;
mod definition;
mod document;
#[doc(hidden)]
pub mod history;
mod product;
#[doc(hidden)]
pub mod reading;
mod reference;
mod released;
mod status;
mod subscription;
#[doc(hidden)]
pub mod validation;

pub use api::Access;
pub use approval::{ApprovalStatus, Decision};
pub use consent::{Consent, From, Operator, Requirement, Selector};
pub use definition::definitions;
pub use product::ProductStatus;
pub use reference::{LocalReference, Reference, name_of};
pub use released::{
    Api, ApiSpec, ApiStatus, Approval, ApprovalScope, ApprovalSpec, Product, ProductSpec, Subject,
};
pub use status::{Condition, Progress};
pub use subscription::{
    DesiredState, KeySource, KeyStatus, Keys, Regenerate, SecretTemplate, Subscription,
    SubscriptionScope, SubscriptionSpec, SubscriptionStatus,
};

/// The current resource types, which may gain fields. The types of the same names in the crate's
/// root keep the fields that they were released with.
pub mod v1alpha1 {
    pub use crate::api::{Api, ApiSpec, ApiStatus, CredentialStatus};
    pub use crate::approval::{Approval, ApprovalScope, ApprovalSpec, Subject};
    pub use crate::document::{ApiDocument, ApiDocumentSpec, ApiDocumentStatus};
    pub use crate::product::{Portal, Product, ProductSpec, Visibility};
}
