//! Decides what a Subscription and its Approvals have to become. Nothing here reads or writes.

use jiff::Timestamp;
use keygate_crds::v1alpha1::{ApprovalScope, ApprovalSpec, Subject};
use keygate_crds::{
    Decision, DesiredState, LocalReference, Reference, SubscriptionScope, SubscriptionSpec,
};
use keygate_snapshot::{Name, Scope, State};
use serde_json::{Map, Value};

use super::body::Wanted;
use crate::entity::{Approval, state_name};
use crate::error::{Error, Result};
use crate::id::{derived_name, digest};

const MAX_KEPT_BYTES: usize = 8 * 1024;
const MAX_COMMENT_CHARS: usize = 2048;

pub(super) struct Situation<'a> {
    pub name: &'a Name,
    /// The default, for a Subscription that does not exist yet.
    pub spec: SubscriptionSpec,
    pub kept: Map<String, Value>,
    /// The scope that it is to have.
    pub scope: &'a Scope,
    pub needs_approval: bool,
    /// Those that would apply to it.
    pub approvals: Vec<Approval>,
    pub now: Timestamp,
}

pub(super) struct Plan {
    pub spec: SubscriptionSpec,
    pub kept: Map<String, Value>,
    pub approvals: Vec<ApprovalChange>,
}

/// `None` is an Approval that does not exist.
#[derive(Clone)]
pub(super) struct ApprovalChange {
    pub name: Name,
    pub before: Option<ApprovalSpec>,
    pub after: Option<ApprovalSpec>,
}

impl ApprovalChange {
    /// Such a change comes before the Subscription's, and any other after it. So no key works in between.
    pub(super) fn restricts(&self) -> bool {
        match (&self.before, &self.after) {
            (_, Some(after)) => after.decision != Decision::Approved,
            (before, None) => before.as_ref().is_some_and(|own| own.decision == Decision::Approved),
        }
    }

    pub(super) fn reversed(&self) -> Self {
        Self { name: self.name.clone(), before: self.after.clone(), after: self.before.clone() }
    }
}

/// The name of the Approval that this API makes for a Subscription. There is none for all Apis.
pub(super) fn approval_name(subscription: &Name, scope: &Scope) -> Option<Name> {
    let (Scope::Product(target) | Scope::Api(target)) = scope else { return None };
    let unique = digest(&format!("{} {scope}", subscription.namespace()), 4);
    Some(target.sibling(&format!("{}-{unique}", derived_name(subscription.name()))))
}

impl Situation<'_> {
    pub(super) fn plan(mut self, wanted: &Wanted) -> Result<Plan> {
        if self.spec.scope.resolve(self.name.namespace()) != *self.scope {
            self.spec.scope = self.scope_in_spec();
        }
        self.spec.display_name = wanted.display_name.clone().unwrap_or(self.spec.display_name);
        self.spec.owner = wanted.owner.clone().unwrap_or(self.spec.owner);
        self.kept.extend(wanted.kept.clone());
        self.kept.retain(|_, value| !value.is_null());
        self.set_expiry(wanted)?;
        let approvals =
            wanted.state.map(|state| self.set_state(state)).transpose()?.unwrap_or_default();
        if Value::from(self.kept.clone()).to_string().len() > MAX_KEPT_BYTES {
            let remedy = format!(
                "stateComment and the properties that keygate does not know may take {MAX_KEPT_BYTES} bytes; shorten them"
            );
            return Err(Error::invalid("properties", remedy));
        }
        Ok(Plan { spec: self.spec, kept: self.kept, approvals })
    }

    fn scope_in_spec(&self) -> SubscriptionScope {
        let reference = |target: &Name| Reference {
            name: target.name().into(),
            namespace: (target.namespace() != self.name.namespace())
                .then(|| target.namespace().into()),
        };
        match self.scope {
            Scope::Product(product) => SubscriptionScope::Product(reference(product)),
            Scope::Api(api) => SubscriptionScope::Api(reference(api)),
            Scope::AllApis => SubscriptionScope::AllApis {},
        }
    }

    fn set_expiry(&mut self, wanted: &Wanted) -> Result<()> {
        let before: Option<Timestamp> =
            self.spec.expires_at.as_ref().and_then(|time| time.parse().ok());
        let asked = wanted.expires_at.unwrap_or(before);
        let is_past = asked.is_some_and(|time| time <= self.now);
        let after = match wanted.state {
            Some(State::Expired) if is_past => asked,
            // A second ago, since the operator's clock may be a little behind.
            Some(State::Expired) => Timestamp::from_second(self.now.as_second() - 1).ok(),
            _ if is_past && asked != before => {
                return Err(Error::invalid(
                    "expirationDate",
                    "it has passed; give a later one, or set the state to expired",
                ));
            }
            Some(State::Cancelled) | None => asked,
            // Any other state ends an expiry.
            Some(_) => asked.filter(|_| !is_past),
        };
        if after != before {
            self.spec.expires_at = after.map(|time| time.to_string());
        }
        Ok(())
    }

    fn set_state(&mut self, state: State) -> Result<Vec<ApprovalChange>> {
        let (own, shared): (Vec<_>, Vec<_>) =
            self.approvals.iter().partition(|own| own.spec.subscription.name.is_some());
        let is_blocking = |approval: &&&Approval| match state {
            State::Active | State::Submitted => approval.spec.decision != Decision::Approved,
            State::Suspended => approval.spec.decision == Decision::Rejected,
            _ => false,
        };
        if let Some(Approval { name, spec, .. }) = shared.iter().find(is_blocking) {
            return Err(Error::conflict(format!(
                "state: Approval {name} makes it {:?}, along with other subscriptions; change that Approval with kubectl.",
                spec.decision
            )));
        }
        let has = |all: &[&Approval], decision| all.iter().any(|own| own.spec.decision == decision);
        let can_wait = self.needs_approval && shared.is_empty();
        let is_approved = has(&own, Decision::Approved) || has(&shared, Decision::Approved);
        let remove = |approval: &&Approval| ApprovalChange {
            name: approval.name.clone(),
            before: Some(approval.spec.clone()),
            after: None,
        };
        let mut changes: Vec<_> = own.iter().filter(is_blocking).map(remove).collect();
        let decision = match state {
            State::Active if self.needs_approval && !is_approved => self.decide(Decision::Approved),
            State::Rejected if !has(&own, Decision::Rejected) => self.decide(Decision::Rejected),
            State::Submitted if can_wait => {
                changes = own.iter().map(remove).collect();
                None
            }
            _ => None,
        };
        changes
            .retain(|change| decision.as_ref().is_none_or(|decision| decision.name != change.name));
        changes.extend(decision);
        // Where keygate cannot have the state, another that refuses calls stands in for it.
        let (desired, stands_in) = match state {
            State::Submitted if !can_wait => (DesiredState::Suspended, true),
            State::Rejected if *self.scope == Scope::AllApis => (DesiredState::Cancelled, true),
            State::Suspended => (DesiredState::Suspended, false),
            State::Cancelled => (DesiredState::Cancelled, false),
            _ => (DesiredState::Active, false),
        };
        self.spec.state = desired;
        self.kept.remove("state");
        self.kept.extend(stands_in.then(|| ("state".into(), state_name(state).into())));
        Ok(changes)
    }

    /// Changes the Approval that the import or this API has made, or makes one.
    fn decide(&self, decision: Decision) -> Option<ApprovalChange> {
        let scope = match self.scope {
            Scope::Product(product) => {
                ApprovalScope::Product(Reference { name: product.name().into(), namespace: None })
            }
            Scope::Api(api) => ApprovalScope::Api(LocalReference { name: api.name().into() }),
            Scope::AllApis => return None,
        };
        let mut after = ApprovalSpec::new(Subject::named(self.name), scope, decision);
        let comment = self.kept.get("stateComment").and_then(Value::as_str).unwrap_or_default();
        after.comment = comment.chars().take(MAX_COMMENT_CHARS).collect();
        let usual = approval_name(self.name, self.scope)?;
        let existing = self.approvals.iter().find(|own| {
            own.name == usual
                || own.has_azure_id
                    && own.spec.subscription.name.is_some()
                    && own.name.namespace() == usual.namespace()
        });
        let name = existing.map_or(usual, |own| own.name.clone());
        Some(ApprovalChange {
            name,
            before: existing.map(|own| own.spec.clone()),
            after: Some(after),
        })
    }
}
