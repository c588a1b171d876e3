//! The Approvals that apply to the portal's Subscriptions, whether the portal or a publisher wrote
//! them.

use std::collections::BTreeMap;
use std::sync::Arc;

use jiff::Timestamp;
use keygate_crds::reading::{effective_decision, read_spec};
use keygate_crds::v1alpha1::ApprovalSpec;
use keygate_crds::{Decision, name_of};
use keygate_snapshot::{Name, Scope, canonical_owner};
use kube::core::DynamicObject;
use smol_str::SmolStr;

use super::subscriptions::SubscriptionSummary;
use crate::annotations::{self, DECIDED_AT, DECIDED_BY, requester};

pub(crate) struct ApprovalSummary {
    pub name: Name,
    pub product: Name,
    /// Which subscriptions it covers: a Subscription's name, or `=` followed by an owner, or empty
    /// for all.
    subject: SmolStr,
    pub decision: Decision,
    pub comment: Box<str>,
    /// For a ban that the portal wrote, the person whose subscription request led to the ban.
    pub requester: Box<str>,
    /// Whether the Approval is in the portal's namespace, so that the portal can change it.
    pub is_in_portal_namespace: bool,
    /// `None` unless the decision was made in the portal.
    pub decided_by: Option<Box<str>>,
    pub decided_at: Option<Timestamp>,
    pub version: Option<SmolStr>,
}

impl ApprovalSummary {
    /// Returns `None` unless the Approval applies to the portal's Subscriptions.
    pub(crate) fn read(object: &DynamicObject, portal_namespace: &str) -> Option<Self> {
        let (name, metadata) = (name_of(object), &object.metadata);
        let (mut spec, error) = read_spec::<ApprovalSpec>(&object.data["spec"]);
        spec.decision = effective_decision(&spec, error.is_some());
        let (subject, namespace) = (&spec.subscription, name.namespace());
        let Scope::Product(product) = spec.scope.resolve(namespace) else { return None };
        if subject.namespace != portal_namespace
            || !spec.counts_in(namespace, Some(portal_namespace))
            || metadata.deletion_timestamp.is_some()
        {
            return None;
        }
        let by_owner = subject.owner.as_ref().map(|owner| format!("={}", canonical_owner(owner)));
        let edits = metadata.managed_fields.iter().flatten().filter(|by| by.subresource.is_none());
        let edited = edits.filter_map(|by| by.time.as_ref()).chain(&metadata.creation_timestamp);
        let recorded = annotations::read(metadata, DECIDED_AT).and_then(|at| at.parse().ok());
        Some(Self {
            is_in_portal_namespace: namespace == portal_namespace,
            subject: subject.name.clone().or(by_owner).unwrap_or_default().into(),
            requester: requester(metadata).into(),
            decision: spec.decision,
            comment: spec.comment.into(),
            decided_by: annotations::read(metadata, DECIDED_BY).map(Into::into),
            decided_at: recorded.or(edited.map(|time| time.0).max()),
            version: metadata.resource_version.as_ref().map(SmolStr::new),
            product,
            name,
        })
    }

    /// Whether it refuses all of an owner's subscriptions.
    pub(crate) fn is_ban(&self) -> bool {
        self.owner().is_some() && self.decision != Decision::Approved
    }

    pub(crate) fn owner(&self) -> Option<&str> {
        self.subject.strip_prefix('=')
    }

    pub(crate) fn names_one_subscription(&self) -> bool {
        !self.subject.is_empty() && self.owner().is_none()
    }
}

#[derive(Default)]
pub(crate) struct Approvals {
    all: BTreeMap<Name, Arc<ApprovalSummary>>,
    by_subject: BTreeMap<(Name, SmolStr), Vec<Arc<ApprovalSummary>>>,
}

impl Approvals {
    pub(super) fn add(&mut self, approval: ApprovalSummary) {
        let approval = Arc::new(approval);
        let same_subject = self
            .by_subject
            .entry((approval.product.clone(), approval.subject.clone()))
            .or_default();
        same_subject.reserve_exact(1);
        same_subject.push(approval.clone());
        self.all.insert(approval.name.clone(), approval);
    }

    pub(super) fn remove(&mut self, name: &Name) {
        let Some(approval) = self.all.remove(name) else { return };
        let key = (approval.product.clone(), approval.subject.clone());
        let mut same_subject = self.by_subject.remove(&key).unwrap_or_default();
        same_subject.retain(|other| other.name != *name);
        self.by_subject.extend((!same_subject.is_empty()).then_some((key, same_subject)));
    }

    pub(super) fn names(&self) -> impl Iterator<Item = &Name> {
        self.all.keys()
    }

    pub(crate) fn get(&self, name: &Name) -> Option<&Arc<ApprovalSummary>> {
        self.all.get(name)
    }

    fn for_subject(
        &self,
        product: &Name,
        subject: &str,
    ) -> impl Iterator<Item = &Arc<ApprovalSummary>> + use<'_> {
        self.by_subject.get(&(product.clone(), subject.into())).into_iter().flatten()
    }

    pub(crate) fn for_subscription(
        &self,
        product: &Name,
        subscription: &Name,
    ) -> impl Iterator<Item = &Arc<ApprovalSummary>> + use<'_> {
        self.for_subject(product, subscription.name())
    }

    /// The Approvals that would cover any subscription of `owner` to `product`.
    pub(crate) fn for_owner(
        &self,
        product: &Name,
        owner: &str,
    ) -> impl Iterator<Item = &Arc<ApprovalSummary>> + use<'_> {
        self.for_subject(product, "")
            .chain(self.for_subject(product, &format!("={}", canonical_owner(owner))))
    }

    pub(crate) fn covering(
        &self,
        summary: &SubscriptionSummary,
    ) -> impl Iterator<Item = &Arc<ApprovalSummary>> + use<'_> {
        let SubscriptionSummary { product, owner, name, .. } = summary;
        self.for_owner(product, owner).chain(self.for_subscription(product, name))
    }

    /// The Approvals that ban an owner from `product`.
    pub(crate) fn bans(
        &self,
        product: &Name,
    ) -> impl Iterator<Item = &Arc<ApprovalSummary>> + use<'_> {
        // `>` is the character after `=`.
        let owners = (product.clone(), "=".into())..(product.clone(), ">".into());
        let all = self.by_subject.range(owners).flat_map(|(_, same_subject)| same_subject);
        all.filter(|approval| approval.is_ban())
    }
}
