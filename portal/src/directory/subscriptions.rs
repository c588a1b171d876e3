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
/// The annotation that records the last notice sent about a Subscription: `waiting` or `decided`.
pub(crate) const NOTIFIED: &str = "keygate.dev/notified";

/// Who asked for a Subscription, such as `NAME <ADDRESS>`. Empty if its annotations do not say.
pub fn requester(metadata: &kube::api::ObjectMeta) -> String {
    let annotation =
        |name| metadata.annotations.as_ref()?.get(name).filter(|text| !text.is_empty());
    match (annotation(REQUESTER_NAME), annotation(REQUESTER_EMAIL)) {
        (Some(name), Some(email)) if name != email => format!("{name} <{email}>"),
        (name, email) => name.or(email).cloned().unwrap_or_default(),
    }
}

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

pub(crate) struct SubscriptionSummary {
    pub name: Name,
    pub owner: SmolStr,
    pub product: Name,
    pub display_name: SmolStr,
    pub requester: Box<str>,
    /// In Unix seconds.
    pub created: i64,
    pub generation: Option<i64>,
    pub state: DisplayState,
    /// Whether every gateway enforces what `state` says.
    pub is_settled: bool,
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
        let notified = metadata.annotations.as_ref().and_then(|all| all.get(NOTIFIED));
        let pending_notice = match (state, notified.map(String::as_str)) {
            (DisplayState::AwaitingApproval, None | Some("decided")) => Some("waiting"),
            (
                DisplayState::Active | DisplayState::Rejected | DisplayState::Suspended,
                Some("waiting"),
            ) => Some("decided"),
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
            state,
            is_settled,
            pending_notice,
        })
    }

    pub(crate) fn title(&self) -> &str {
        super::catalogue::title(&self.display_name, &self.name)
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
    by_product: HashMap<Name, BTreeSet<SortKey>>,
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
        self.by_owner.insert(owner_key(&summary));
        self.by_product.entry(summary.product.clone()).or_default().insert(summary.sort_key());
        self.pending_notices.extend(summary.pending_notice.map(|_| summary.name.clone()));
        self.all.insert(summary.name.clone(), Arc::new(summary));
    }

    pub(super) fn remove(&mut self, name: &Name) {
        let Some(summary) = self.all.remove(name) else { return };
        self.by_owner.remove(&owner_key(&summary));
        self.pending_notices.remove(name);
        let sort_keys = self.by_product.entry(summary.product.clone()).or_default();
        if sort_keys.remove(&summary.sort_key()) && sort_keys.is_empty() {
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
        let owner = SmolStr::from(owner);
        let from_owner = self.by_owner.range((owner.clone(), Name::new("", ""))..);
        from_owner
            .take_while(move |(found, _)| *found == owner)
            .filter_map(|(_, s)| self.all.get(s))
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
            sort_keys.into_iter().flatten().take_while(move |sort_key| sort_key.0 != waiting);
        section.filter_map(|sort_key| self.all.get(&sort_key.2))
    }
}
