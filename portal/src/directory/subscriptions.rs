//! The portal's Subscriptions, each cut down to what a list shows.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::ops::Bound::{Excluded, Unbounded};
use std::sync::Arc;

use jiff::Timestamp;
use keygate_crds::{DesiredState, SubscriptionSpec, SubscriptionStatus, name_of};
use keygate_snapshot::{Name, Scope, State, canonical_owner};
use kube::core::DynamicObject;
use serde::Deserialize;
use smol_str::SmolStr;

use crate::annotations::{
    self, EMAILED_DECISION, EMAILED_EXPIRY, EMAILED_QUOTAS, NOTIFIED, PERSON, REQUESTER_EMAIL,
    RESUMED_AT, RESUMED_BY, RESUMED_COMMENT, requester,
};

/// A subscription's state as the pages show it. It combines the status's state and reason.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum DisplayState {
    Preparing,
    AwaitingApproval,
    Active,
    Suspended,
    Rejected,
    Cancelled,
    Expired,
    OverLimit,
    /// The Product is deleted or has left the portal, or the keys cannot be issued.
    Unavailable,
}

impl DisplayState {
    pub(crate) const ALL: [Self; 9] = [
        Self::AwaitingApproval,
        Self::Active,
        Self::Suspended,
        Self::Rejected,
        Self::Cancelled,
        Self::Expired,
        Self::OverLimit,
        Self::Preparing,
        Self::Unavailable,
    ];
}

/// The last time that an approver resumed a subscription.
pub(crate) struct Resumption {
    pub by: Box<str>,
    pub at: Timestamp,
    pub comment: Box<str>,
}

pub(crate) struct SubscriptionSummary {
    pub name: Name,
    pub owner: SmolStr,
    pub product: Name,
    pub display_name: SmolStr,
    pub requester: Box<str>,
    /// Where emails about it go: its owner's verified address, or for a group, its requester's.
    pub address: Option<Box<str>>,
    /// The `person_id` that its owner is linked to.
    pub person: Option<SmolStr>,
    /// In Unix seconds.
    pub created: i64,
    pub expires_at: Option<Timestamp>,
    pub generation: Option<i64>,
    pub state: DisplayState,
    /// Whether every gateway enforces what `state` says.
    pub is_settled: bool,
    /// Whether an Approval, and not its own `spec.state`, is why it is suspended.
    pub is_suspended_by_approval: bool,
    pub resumption: Option<Box<Resumption>>,
    /// The `emailed-*` annotations that it has, with their values.
    emailed: Box<[(&'static str, SmolStr)]>,
    /// The notice that is still to be sent, as the next value of [`NOTIFIED`].
    pub pending_notice: Option<&'static str>,
}

impl SubscriptionSummary {
    /// Returns `None` unless the object is a Subscription to a Product.
    pub(crate) fn read(object: &DynamicObject) -> Option<Self> {
        let (name, metadata) = (name_of(object), &object.metadata);
        let spec = SubscriptionSpec::deserialize(&object.data["spec"]).ok()?;
        let Scope::Product(product) = spec.scope.resolve(name.namespace()) else { return None };
        let status = SubscriptionStatus::deserialize(&object.data["status"]).unwrap_or_default();
        let reason = status.progress.ready().map_or("Propagating", |ready| &ready.reason);
        let is_settled = Some(status.progress.observed_generation) == metadata.generation
            && !["Propagating", "NoGateway", "PublishFailed"].contains(&reason);
        let state = match (status.state, reason) {
            _ if spec.state == DesiredState::Cancelled => DisplayState::Cancelled,
            (Some(State::Active), _) => DisplayState::Active,
            (Some(State::Suspended), _) => DisplayState::Suspended,
            (Some(State::Rejected), _) => DisplayState::Rejected,
            (Some(State::Expired), _) => DisplayState::Expired,
            (_, "AwaitingApproval") => DisplayState::AwaitingApproval,
            (_, "LimitReached") => DisplayState::OverLimit,
            _ if is_settled => DisplayState::Unavailable,
            _ => DisplayState::Preparing,
        };
        let annotation = |name| annotations::read(metadata, name);
        let pending_notice = match (state, annotation(NOTIFIED)) {
            (DisplayState::AwaitingApproval, None | Some("decided")) => Some("waiting"),
            (
                DisplayState::Active | DisplayState::Rejected | DisplayState::Suspended,
                Some("waiting"),
            ) => Some("decided"),
            _ => None,
        };
        let created = metadata.creation_timestamp.as_ref().map_or(0, |time| time.0.as_second());
        let resumption = annotation(RESUMED_AT).and_then(|at| at.parse().ok()).map(|at| {
            let [by, comment] = [RESUMED_BY, RESUMED_COMMENT]
                .map(|name| annotation(name).unwrap_or_default().into());
            Box::new(Resumption { by, at, comment })
        });
        let emailed = [EMAILED_DECISION, EMAILED_EXPIRY, EMAILED_QUOTAS].into_iter();
        let is_personal = ["user:", "email:"].iter().any(|kind| spec.owner.starts_with(kind));
        Some(Self {
            name,
            address: spec
                .owner
                .strip_prefix("email:")
                .or(annotation(REQUESTER_EMAIL))
                .map(Into::into),
            person: annotation(PERSON).filter(|_| is_personal).map(Into::into),
            expires_at: spec.expires_at.and_then(|time| time.parse().ok()),
            is_suspended_by_approval: reason == "SuspendedByPublisher",
            resumption,
            emailed: emailed.filter_map(|name| Some((name, annotation(name)?.into()))).collect(),
            owner: spec.owner.into(),
            product,
            display_name: spec.display_name.into(),
            requester: requester(metadata).into(),
            created,
            generation: metadata.generation,
            state,
            is_settled,
            pending_notice,
        })
    }

    pub(crate) fn title(&self) -> &str {
        super::catalogue::title(&self.display_name, &self.name)
    }

    /// The value of one of the `emailed-*` annotations.
    pub(crate) fn emailed(&self, annotation: &str) -> Option<&str> {
        self.emailed.iter().find(|(name, _)| *name == annotation).map(|(_, value)| value.as_str())
    }

    pub(crate) fn created_at(&self) -> Timestamp {
        Timestamp::from_second(self.created).unwrap_or_default()
    }

    pub(crate) fn has_ended(&self) -> bool {
        matches!(
            self.state,
            DisplayState::Rejected | DisplayState::Cancelled | DisplayState::Expired
        )
    }

    /// Whether its page shows keys: they work now, or will work once the subscription is resumed.
    pub(crate) fn has_keys(&self) -> bool {
        matches!(self.state, DisplayState::Active | DisplayState::Suspended)
    }

    fn sort_key(&self) -> SortKey {
        (self.state != DisplayState::AwaitingApproval, Reverse(self.created), self.name.clone())
    }
}

/// Subscriptions that await approval sort first. Within each half, the newest is first.
type SortKey = (bool, Reverse<i64>, Name);

#[derive(Default)]
pub(crate) struct Subscriptions {
    all: BTreeMap<Name, Arc<SubscriptionSummary>>,
    by_owner: BTreeSet<(SmolStr, Name)>,
    by_person: BTreeSet<(SmolStr, Name)>,
    by_product: HashMap<Name, BTreeMap<SortKey, Arc<SubscriptionSummary>>>,
    pub pending_notices: BTreeSet<Name>,
}

fn owner_key(summary: &SubscriptionSummary) -> (SmolStr, Name) {
    let owner = canonical_owner(&summary.owner);
    (
        if *owner == *summary.owner { summary.owner.clone() } else { owner.into() },
        summary.name.clone(),
    )
}

impl Subscriptions {
    pub(super) fn add(&mut self, summary: SubscriptionSummary) {
        let summary = Arc::new(summary);
        self.by_owner.insert(owner_key(&summary));
        self.by_person.extend(summary.person.clone().map(|person| (person, summary.name.clone())));
        let to_product = self.by_product.entry(summary.product.clone()).or_default();
        to_product.insert(summary.sort_key(), summary.clone());
        self.pending_notices.extend(summary.pending_notice.map(|_| summary.name.clone()));
        self.all.insert(summary.name.clone(), summary);
    }

    pub(super) fn remove(&mut self, name: &Name) {
        let Some(summary) = self.all.remove(name) else { return };
        self.by_owner.remove(&owner_key(&summary));
        if let Some(person) = &summary.person {
            self.by_person.remove(&(person.clone(), name.clone()));
        }
        self.pending_notices.remove(name);
        let sort_keys = self.by_product.entry(summary.product.clone()).or_default();
        if sort_keys.remove(&summary.sort_key()).is_some() && sort_keys.is_empty() {
            self.by_product.remove(&summary.product);
        }
    }

    pub(super) fn names(&self) -> impl Iterator<Item = &Name> {
        self.all.keys()
    }

    pub(crate) fn get(&self, name: &Name) -> Option<&Arc<SubscriptionSummary>> {
        self.all.get(name)
    }

    pub(crate) fn owned_by(
        &self,
        owner: &str,
    ) -> impl Iterator<Item = &Arc<SubscriptionSummary>> + use<'_> {
        self.indexed(&self.by_owner, owner)
    }

    /// The owners that are linked to `person`, in the order of their first subscriptions.
    pub(crate) fn owners_linked_to(&self, person: &str) -> Vec<String> {
        let mut linked: Vec<_> = self.indexed(&self.by_person, person).collect();
        linked.sort_by_key(|summary| summary.created);
        let mut seen = BTreeSet::new();
        let owners = linked.iter().map(|summary| canonical_owner(&summary.owner).into_owned());
        owners.filter(|owner| seen.insert(owner.clone())).collect()
    }

    fn indexed<'a>(
        &'a self,
        index: &'a BTreeSet<(SmolStr, Name)>,
        key: &str,
    ) -> impl Iterator<Item = &'a Arc<SubscriptionSummary>> + use<'a> {
        let key = SmolStr::from(key);
        let from_key = index.range((key.clone(), Name::new("", ""))..);
        from_key.take_while(move |(found, _)| *found == key).filter_map(|(_, s)| self.all.get(s))
    }

    /// Whether any subscription belongs to an email address.
    pub(crate) fn has_email_owners(&self) -> bool {
        let mut from_prefix = self.by_owner.range(("email:".into(), Name::new("", ""))..);
        from_prefix.next().is_some_and(|(owner, _)| owner.starts_with("email:"))
    }

    /// The subscriptions whose names sort after `name`.
    pub(crate) fn after(&self, name: &Name) -> impl Iterator<Item = &Arc<SubscriptionSummary>> {
        self.all.range((Excluded(name.clone()), Unbounded)).map(|(_, summary)| summary)
    }

    /// The subscriptions to `product`, newest first: those that await approval if `waiting`, and
    /// otherwise all the rest.
    pub(crate) fn to_product(
        &self,
        product: &Name,
        waiting: bool,
    ) -> impl Iterator<Item = &Arc<SubscriptionSummary>> + use<'_> {
        let first = (!waiting, Reverse(i64::MAX), Name::new("", ""));
        let sort_keys = self.by_product.get(product).map(|sort_keys| sort_keys.range(first..));
        let section =
            sort_keys.into_iter().flatten().take_while(move |(sort_key, _)| sort_key.0 != waiting);
        section.map(|(_, summary)| summary)
    }
}
