//! The planner's input.

use keygate_snapshot::Name;
use kube::core::DynamicObject;
use serde_json::Value;

use super::object::{ApiObject, ApprovalObject, Object, ProductObject, SubscriptionObject};
use super::{CredentialSecret, Kind, Labels, ObjectId, SecretView, ServiceAccount};

/// An object was created, changed or (with `None`) deleted.
pub(crate) enum Change {
    Api(Name, Option<Box<ApiObject>>),
    Product(Name, Option<Box<ProductObject>>),
    Subscription(Name, Option<Box<SubscriptionObject>>),
    Approval(Name, Option<Box<ApprovalObject>>),
    /// A deleted object that a finalizer keeps in the cluster. The planner treats the object as
    /// gone.
    Deleting(ObjectId, Box<Object<(), Value>>),
    Namespace(String, Option<Labels>),
    /// RBAC has started to refuse (`false`) or again allows (`true`) one of a namespace's watches.
    Readable(String, bool),
    /// A Secret with the label `keygate.dev/managed`.
    ManagedSecret(Name, Option<Box<SecretView>>),
    /// Any other Secret. The planner fetches the content if a Subscription names the Secret.
    OtherSecret {
        name: Name,
        lacks_credential_label: bool,
    },
    /// A Secret, managed or not, with the label that lets Apis use it as a credential.
    Credential(Name, Option<Box<CredentialSecret>>),
    ServiceAccount(Name, Option<ServiceAccount>),
}

impl Change {
    pub(crate) fn resource(kind: Kind, name: Name, mut object: Option<DynamicObject>) -> Self {
        if let Some(mut deleted) =
            object.take_if(|found| found.metadata.deletion_timestamp.is_some())
        {
            let object = Object::new(deleted.metadata, (), deleted.data["status"].take());
            return Self::Deleting(ObjectId { kind, name }, Box::new(object));
        }
        match kind {
            Kind::Api => Self::Api(name, object.map(Object::read)),
            Kind::Product => Self::Product(name, object.map(Object::read)),
            Kind::Subscription => Self::Subscription(name, object.map(Object::read)),
            Kind::Approval => Self::Approval(name, object.map(Object::read)),
        }
    }

    pub(super) fn object(&self) -> Option<ObjectId> {
        let (kind, name) = match self {
            Self::Api(name, _) => (Kind::Api, name),
            Self::Product(name, _) => (Kind::Product, name),
            Self::Subscription(name, _) => (Kind::Subscription, name),
            Self::Approval(name, _) => (Kind::Approval, name),
            Self::Deleting(id, _) => return Some(id.clone()),
            Self::Namespace(..) | Self::Readable(..) | Self::ServiceAccount(..) => return None,
            Self::ManagedSecret(..) | Self::OtherSecret { .. } | Self::Credential(..) => {
                return None;
            }
        };
        Some(ObjectId { kind, name: name.clone() })
    }
}
