//! Decides which state a Subscription is entitled to, without regard to its keys.

use jiff::Timestamp;
use keygate_crds::v1alpha1::ApprovalSpec;
use keygate_crds::{Consent, Decision, DesiredState};
use keygate_snapshot::{Name, Scope, State};

use crate::planner::Labels;
use crate::planner::object::{ApiObject, ProductObject, SubscriptionObject};
use crate::planner::status::reason::{Readiness, Reason};
use crate::planner::unreadable::UnreadableNamespaces;

/// The parts of a Product or an Api that a Subscription's state depends on.
#[derive(Debug, PartialEq, Eq)]
pub(in crate::planner) struct ScopeTerms {
    subscribers: Consent,
    has_portal: bool,
    served: bool,
    approval_required: bool,
    pub limit: Option<u32>,
}

impl ScopeTerms {
    pub(in crate::planner) fn of_product(product: &ProductObject) -> Self {
        Self {
            subscribers: product.spec.allowed_subscribers.clone(),
            has_portal: product.spec.portal.is_some(),
            served: true,
            approval_required: product.spec.approval_required,
            limit: product.spec.subscriptions_limit,
        }
    }

    pub(in crate::planner) fn of_api(api: &ApiObject, served: bool) -> Self {
        let subscribers = api.spec.allowed_subscribers.clone();
        Self { subscribers, has_portal: false, served, approval_required: false, limit: None }
    }
}

pub(in crate::planner) struct EntitlementInput<'a> {
    pub name: &'a Name,
    pub object: &'a SubscriptionObject,
    pub scope: &'a Scope,
    pub terms: Option<&'a ScopeTerms>,
    pub unreadable: &'a UnreadableNamespaces,
    /// The strictest Approval that applies to the Subscription.
    pub approval: Option<(&'a Name, &'a ApprovalSpec)>,
    pub labels: Option<&'a Labels>,
    pub in_admin_namespace: bool,
    pub in_portal_namespace: bool,
    pub now: Timestamp,
}

pub(in crate::planner) struct Entitlement {
    pub state: State,
    pub readiness: Readiness,
    pub expires_at: Option<Timestamp>,
}

impl EntitlementInput<'_> {
    pub(in crate::planner) fn evaluate(&self) -> Entitlement {
        let written = self.object.spec.expires_at.as_deref();
        let expires_at = written.and_then(rfc3339);
        let (state, readiness) = if let Some(error) = &self.object.parse_error {
            (State::Submitted, Reason::InvalidSpec.because(error))
        } else if written.is_some() && expires_at.is_none() {
            let remedy = "spec.expiresAt: write a time like 2027-01-01T00:00:00Z";
            (State::Submitted, Reason::InvalidSpec.because(remedy))
        } else if self.object.spec.state == DesiredState::Cancelled {
            (State::Cancelled, Reason::Cancelled.because("Cancelled by spec.state"))
        } else if let Some(end) = expires_at.filter(|end| *end <= self.now) {
            (State::Expired, Reason::Expired.because(format!("Expired at {end}")))
        } else if let Some(error) = self.scope_error() {
            (State::Submitted, error)
        } else {
            self.decided_state()
        };
        Entitlement { state, readiness, expires_at }
    }

    /// The reason, if any, why the Subscription's namespace cannot subscribe to the scope.
    fn scope_error(&self) -> Option<Readiness> {
        let (scope, namespace) = (self.scope, self.name.namespace());
        let (target, not_found) = match scope {
            Scope::Product(name) => (name, Reason::ProductNotFound),
            _ if self.in_portal_namespace => {
                return Some(Reason::NotAllowed.because(
                    "spec.scope: only a product counts in the portal's namespace; name one",
                ));
            }
            Scope::Api(name) => (name, Reason::ApiNotFound),
            Scope::AllApis if self.in_admin_namespace => return None,
            Scope::AllApis => {
                return Some(Reason::NotAllowed.because(
                    "spec.scope.allApis: it counts only in admin namespaces; name a product or an api",
                ));
            }
        };
        let (reason, why) = match self.terms {
            None if self.unreadable.contains(target) => {
                return self.unreadable.error_for("spec.scope", target);
            }
            None => (not_found, "does not exist; create it, or correct the name"),
            Some(terms) if self.in_portal_namespace && terms.has_portal => return None,
            Some(_) if self.in_portal_namespace => (
                Reason::NotAllowed,
                "takes no subscribers from the portal; ask its publisher to add spec.portal",
            ),
            Some(terms)
                if !terms.subscribers.allows(target.namespace(), namespace, self.labels) =>
            {
                (
                    Reason::NotAllowed,
                    "does not allow subscribers in this namespace; ask its publisher to widen allowedSubscribers",
                )
            }
            Some(terms) if !terms.served => {
                (Reason::ApiNotServed, "holds no route; see its status")
            }
            Some(_) => return None,
        };
        Some(reason.because(format!("spec.scope: {scope} {why}")))
    }

    /// The state that Approvals and `spec.state` give. The publisher's Approval overrides the
    /// consumer's `spec.state`.
    fn decided_state(&self) -> (State, Readiness) {
        let by = |(name, approval): (&Name, &ApprovalSpec)| match approval.comment.as_str() {
            "" => format!("{:?} by Approval {name}", approval.decision),
            comment => format!("{:?} by Approval {name}: {comment}", approval.decision),
        };
        match self.approval.map(|approval| (approval.1.decision, by(approval))) {
            Some((Decision::Rejected, by)) => (State::Rejected, Reason::Rejected.because(by)),
            Some((Decision::Suspended, by)) => {
                (State::Suspended, Reason::SuspendedByPublisher.because(by))
            }
            None if self.terms.is_some_and(|terms| terms.approval_required) => {
                let why = format!("The publisher of {} has yet to approve it", self.scope);
                (State::Submitted, Reason::AwaitingApproval.because(why))
            }
            _ if self.object.spec.state == DesiredState::Suspended => {
                (State::Suspended, Reason::Suspended.because("Suspended by spec.state"))
            }
            _ => (State::Active, Reason::Active.because(format!("Its keys open {}", self.scope))),
        }
    }
}

/// Parses a time strictly. The API server also accepts a decimal comma and offsets of a day or
/// more, which programs read in different ways.
fn rfc3339(text: &str) -> Option<Timestamp> {
    let offset = text.get(19..)?.rsplit_once(['+', '-']).map(|(_, offset)| offset);
    text.parse().ok().filter(|_| !text.contains(',') && offset.is_none_or(|offset| offset < "24"))
}
