//! The portal's Subscriptions, each cut down to what a list shows.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;

use jiff::Timestamp;
use keygate_crds::{DesiredState, SubscriptionSpec, SubscriptionStatus, name_of};
use keygate_snapshot::{Name, Scope, State, canonical_owner};
use kube::core::DynamicObject;
use serde::Deserialize;
use smol_str::SmolStr;

/// The annotations on a portal Subscription that say who asked for it.
pub(crate) const REQUESTER_NAME: &str = "keygate.dev/requester-name";
pub const REQUESTER_EMAIL: &str = "keygate.dev/requester-email";
/// The last notice that was sent of it: `waiting` or `decided`.
pub(crate) const NOTIFIED: &str = "keygate.dev/notified";

/// Such as `NAME <ADDRESS>`, from a Subscription's annotations. Empty if they do not say.
pub fn requester(metadata: &kube::api::ObjectMeta) -> String {
    let noted = |name| metadata.annotations.as_ref()?.get(name).filter(|text| !text.is_empty());
    match (noted(REQUESTER_NAME), noted(REQUESTER_EMAIL)) {
        (Some(name), Some(email)) if name != email => format!("{name} <{email}>"),
        (name, email) => name.or(email).cloned().unwrap_or_default(),
    }
}

/// A subscription's state and its cause, as far as visitors tell them apart.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Standing {
    Preparing,
    AwaitingApproval,
    Active,
    Suspended,
    Rejected,
    Cancelled,
    Expired,
    OverLimit,
    /// Its Product is gone or has left the portal, or its keys are in trouble.
    Unavailable,
}

pub(crate) struct Summary {
    pub name: Name,
    pub owner: SmolStr,
    pub product: Name,
    pub display_name: SmolStr,
    pub requester: Box<str>,
    /// In Unix seconds.
    pub created: i64,
    pub generation: Option<i64>,
    pub standing: Standing,
    /// Whether every gateway enforces what `standing` says.
    pub is_settled: bool,
    /// The value that [`NOTIFIED`] is due to get.
    pub owed_notice: Option<&'static str>,
}

impl Summary {
    /// `None` unless it is to a Product.
    pub(crate) fn read(object: &DynamicObject) -> Option<Self> {
        let (name, metadata) = (name_of(object), &object.metadata);
        let spec = SubscriptionSpec::deserialize(&object.data["spec"]).ok()?;
        let Scope::Product(product) = spec.scope.resolve(name.namespace()) else { return None };
        let status = SubscriptionStatus::deserialize(&object.data["status"]).unwrap_or_default();
        let reason = status.progress.ready().map_or("Propagating", |ready| &ready.reason);
        let is_settled = Some(status.progress.observed_generation) == metadata.generation
            && !["Propagating", "NoGateway", "PublishFailed"].contains(&reason);
        let standing = match (status.state, reason) {
            _ if spec.state == DesiredState::Cancelled => Standing::Cancelled,
            (Some(State::Active), _) => Standing::Active,
            (Some(State::Suspended), _) => Standing::Suspended,
            (Some(State::Rejected), _) => Standing::Rejected,
            (Some(State::Expired), _) => Standing::Expired,
            (_, "AwaitingApproval") => Standing::AwaitingApproval,
            (_, "LimitReached") => Standing::OverLimit,
            _ if is_settled => Standing::Unavailable,
            _ => Standing::Preparing,
        };
        let notified = metadata.annotations.as_ref().and_then(|all| all.get(NOTIFIED));
        let owed_notice = match (standing, notified.map(String::as_str)) {
            (Standing::AwaitingApproval, None | Some("decided")) => Some("waiting"),
            (Standing::Active | Standing::Rejected | Standing::Suspended, Some("waiting")) => {
                Some("decided")
            }
            _ => None,
        };
        let created = metadata.creation_timestamp.as_ref().map_or(0, |time| time.0.as_second());
        Some(Self {
            name,
            owner: spec.owner.into(),
            product,
            display_name: spec.display_name.into(),
            requester: requester(metadata).into(),
            created,
            generation: metadata.generation,
            standing,
            is_settled,
            owed_notice,
        })
    }

    pub(crate) fn title(&self) -> &str {
        super::catalogue::title(&self.display_name, &self.name)
    }

    pub(crate) fn created_at(&self) -> Timestamp {
        Timestamp::from_second(self.created).unwrap_or_default()
    }

    pub(crate) fn has_ended(&self) -> bool {
        matches!(self.standing, Standing::Rejected | Standing::Cancelled | Standing::Expired)
    }

    /// Whether its page has keys: they work, or will again once it is resumed.
    pub(crate) fn has_keys(&self) -> bool {
        matches!(self.standing, Standing::Active | Standing::Suspended)
    }

    fn place(&self) -> Place {
        (self.standing != Standing::AwaitingApproval, Reverse(self.created), self.name.clone())
    }
}

/// Those that wait come first, and then the newest.
type Place = (bool, Reverse<i64>, Name);

#[derive(Default)]
pub(crate) struct Subscriptions {
    all: BTreeMap<Name, Arc<Summary>>,
    by_owner: BTreeSet<(SmolStr, Name)>,
    by_product: HashMap<Name, BTreeSet<Place>>,
    pub owing_notices: BTreeSet<Name>,
}

fn owner_key(summary: &Summary) -> (SmolStr, Name) {
    let owner = canonical_owner(&summary.owner);
    (
        if *owner == *summary.owner { summary.owner.clone() } else { owner.into() },
        summary.name.clone(),
    )
}

impl Subscriptions {
    pub(super) fn add(&mut self, summary: Summary) {
        self.by_owner.insert(owner_key(&summary));
        self.by_product.entry(summary.product.clone()).or_default().insert(summary.place());
        self.owing_notices.extend(summary.owed_notice.map(|_| summary.name.clone()));
        self.all.insert(summary.name.clone(), Arc::new(summary));
    }

    pub(super) fn remove(&mut self, name: &Name) {
        let Some(summary) = self.all.remove(name) else { return };
        self.by_owner.remove(&owner_key(&summary));
        self.owing_notices.remove(name);
        let places = self.by_product.entry(summary.product.clone()).or_default();
        if places.remove(&summary.place()) && places.is_empty() {
            self.by_product.remove(&summary.product);
        }
    }

    pub(super) fn names(&self) -> impl Iterator<Item = &Name> {
        self.all.keys()
    }

    pub(crate) fn get(&self, name: &Name) -> Option<&Arc<Summary>> {
        self.all.get(name)
    }

    pub(crate) fn owned_by(&self, owner: &str) -> impl Iterator<Item = &Arc<Summary>> + use<'_> {
        let owner = SmolStr::from(owner);
        let from_owner = self.by_owner.range((owner.clone(), Name::new("", ""))..);
        from_owner
            .take_while(move |(found, _)| *found == owner)
            .filter_map(|(_, s)| self.all.get(s))
    }

    /// Those to `product` that wait for an approval, or else the others. The newest come first.
    pub(crate) fn to(
        &self,
        product: &Name,
        waiting: bool,
    ) -> impl Iterator<Item = &Arc<Summary>> + use<'_> {
        let first = (!waiting, Reverse(i64::MAX), Name::new("", ""));
        let places = self.by_product.get(product).map(|places| places.range(first..));
        let section = places.into_iter().flatten().take_while(move |place| place.0 != waiting);
        section.filter_map(|place| self.all.get(&place.2))
    }
}
