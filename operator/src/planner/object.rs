//! Kubernetes objects, cut down to what the planner reads.

use std::collections::BTreeMap;

use jiff::Timestamp;
use keygate_crds as crds;
use keygate_crds::attribution::Attribution;
use keygate_crds::history::{self, readable_items};
use keygate_crds::reading::read_spec;
use keygate_snapshot::{EntryId, Name, Scope};
use kube::core::{ApiResource, DynamicObject, ObjectMeta};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

pub(crate) type Labels = BTreeMap<String, String>;
pub(super) type ApiObject = Object<crds::v1alpha1::ApiSpec, crds::v1alpha1::ApiStatus>;
pub(super) type ProductObject = Object<crds::v1alpha1::ProductSpec, crds::ProductStatus>;
pub(super) type SubscriptionObject = Object<crds::SubscriptionSpec, StatusWithHistory>;
pub(super) type ApprovalObject = Object<crds::v1alpha1::ApprovalSpec, crds::ApprovalStatus>;

/// A Subscription's whole status.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct StatusWithHistory {
    #[serde(flatten)]
    pub present: crds::SubscriptionStatus,
    #[serde(default, skip_serializing_if = "Vec::is_empty", deserialize_with = "readable_items")]
    pub history: Vec<history::Entry>,
}

/// One of keygate's resources.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Kind {
    Api,
    Product,
    Subscription,
    Approval,
}

impl Kind {
    pub const ALL: [Self; 4] = [Self::Api, Self::Product, Self::Subscription, Self::Approval];

    pub fn as_str(self) -> &'static str {
        match self {
            Self::Api => "Api",
            Self::Product => "Product",
            Self::Subscription => "Subscription",
            Self::Approval => "Approval",
        }
    }

    pub(crate) fn resource(self) -> ApiResource {
        match self {
            Self::Api => ApiResource::erase::<crds::v1alpha1::Api>(&()),
            Self::Product => ApiResource::erase::<crds::v1alpha1::Product>(&()),
            Self::Subscription => ApiResource::erase::<crds::Subscription>(&()),
            Self::Approval => ApiResource::erase::<crds::v1alpha1::Approval>(&()),
        }
    }
}

#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct ObjectId {
    pub kind: Kind,
    pub name: Name,
}

impl ObjectId {
    pub(super) fn of_scope(scope: &Scope) -> Option<Self> {
        match scope.clone() {
            Scope::Api(name) => Some(Self { kind: Kind::Api, name }),
            Scope::Product(name) => Some(Self { kind: Kind::Product, name }),
            Scope::AllApis => None,
        }
    }

    pub(super) fn of_entry(id: EntryId) -> Option<Self> {
        match id {
            EntryId::GlobalPolicies => None,
            EntryId::Api(name) => Some(Self { kind: Kind::Api, name }),
            EntryId::Product(name) => Some(Self { kind: Kind::Product, name }),
            EntryId::Subscription(name) => Some(Self { kind: Kind::Subscription, name }),
        }
    }
}

/// The object that a write or an Event is about.
#[derive(Debug, Clone)]
pub(crate) struct ObjectRef {
    pub id: ObjectId,
    pub uid: Box<str>,
}

pub(crate) struct Object<Spec, Status> {
    pub uid: Box<str>,
    pub version: Box<str>,
    pub generation: i64,
    pub created: Timestamp,
    /// If `parse_error` is set, this holds only the fields that could be parsed.
    pub spec: Spec,
    pub parse_error: Option<Box<str>>,
    pub status: Status,
    pub attribution: Option<Box<Attribution>>,
}

impl<Spec, Status> Object<Spec, Status>
where
    Spec: DeserializeOwned + Serialize + Default,
    Status: DeserializeOwned + Default,
{
    pub(super) fn read(DynamicObject { metadata, data, .. }: DynamicObject) -> Box<Self> {
        let (spec, parse_error) = read_spec(&data["spec"]);
        let status = Status::deserialize(&data["status"]).unwrap_or_default();
        Box::new(Self { parse_error, ..Self::new(metadata, spec, status) })
    }
}

impl<Spec, Status> Object<Spec, Status> {
    pub(super) fn new(metadata: ObjectMeta, spec: Spec, status: Status) -> Self {
        Self {
            attribution: Attribution::read(&metadata),
            uid: metadata.uid.unwrap_or_default().into(),
            version: metadata.resource_version.unwrap_or_default().into(),
            generation: metadata.generation.unwrap_or_default(),
            created: metadata.creation_timestamp.map(|time| time.0).unwrap_or_default(),
            spec,
            parse_error: None,
            status,
        }
    }

    /// Whether `other` is the same generation of the same object, so that only status and metadata
    /// can differ.
    pub(super) fn has_spec_of(&self, other: &Self) -> bool {
        self.uid == other.uid && self.generation == other.generation
    }
}
