//! Queues the Subscriptions that an Approval applies to, and reports the Approval's status.

use keygate_crds::reading::effective_decision;
use keygate_crds::v1alpha1::ApprovalSpec;
use keygate_crds::{ApprovalStatus, Condition};
use keygate_snapshot::{Name, Scope};

use super::approval_index::{owner_name, subject_name};
use crate::planner::object::ApprovalObject;
use crate::planner::status::kinds::is_ready;
use crate::planner::status::planned::{Notice, PlannedStatus};
use crate::planner::status::reason::Reason;
use crate::planner::{Kind, ObjectId, Planner};

impl Planner {
    pub(in crate::planner) fn observe_approval(
        &mut self,
        name: Name,
        mut new: Option<Box<ApprovalObject>>,
    ) {
        if let Some(new) = &mut new {
            new.spec.decision = effective_decision(&new.spec, new.parse_error.is_some());
        }
        let old = self.approvals.all.remove(&name);
        if !old.as_ref().zip(new.as_ref()).is_some_and(|(old, new)| old.has_spec_of(new)) {
            for (object, present) in [(&old, false), (&new, true)] {
                let Some(object) = object.as_ref().filter(|o| self.counts(&name, &o.spec)) else {
                    continue;
                };
                self.approvals.link(&name, &object.spec, present);
                let touched: Vec<_> = self.covered_by(&name, &object.spec).cloned().collect();
                self.queue.revisit_subscriptions(&touched);
                self.dependents
                    .touch(ObjectId { kind: Kind::Approval, name: name.clone() }, touched);
            }
        }
        self.approvals.all.extend(new.map(|new| (name, new)));
    }

    pub(in crate::planner) fn revisit_approvals(&mut self) {
        for (name, approval) in &self.approvals.all {
            let covered: Vec<_> = self.covered_by(name, &approval.spec).cloned().collect();
            if !is_ready(approval) {
                self.queue.revisit_subscriptions(&covered);
            }
            self.dependents.touch(ObjectId { kind: Kind::Approval, name: name.clone() }, covered);
            self.queue.revisit(Kind::Approval, name);
        }
    }

    fn counts(&self, name: &Name, spec: &ApprovalSpec) -> bool {
        spec.counts_in(name.namespace(), self.settings.portal())
    }

    /// The Subscriptions that an Approval applies to.
    fn covered_by(&self, name: &Name, spec: &ApprovalSpec) -> impl Iterator<Item = &Name> {
        let (scope, subject) = (spec.scope.resolve(name.namespace()), &spec.subscription);
        let sibling = |name: &str| Name::new(&subject.namespace, name);
        let candidates: Box<dyn Iterator<Item = _>> = match (&subject.name, &subject.owner) {
            (Some(name), _) => {
                Box::new(self.subscriptions.get_key_value(&sibling(name)).into_iter())
            }
            (None, Some(owner)) => Box::new(
                self.owned
                    .of(&owner_name(&subject.namespace, owner))
                    .filter_map(|s| self.subscriptions.get_key_value(s)),
            ),
            (None, None) => Box::new(self.subscriptions.range(Name::all_in(&subject.namespace))),
        };
        candidates.map(|(name, _)| name).filter(move |name| self.subscribers.contains(&scope, name))
    }

    pub(in crate::planner) fn report_approval(&mut self, name: &Name) {
        let Some(approval) = self.approvals.all.get(name) else {
            return self.forget(Kind::Approval, name);
        };
        let spec = &approval.spec;
        let (scope, counts) = (spec.scope.resolve(name.namespace()), self.counts(name, spec));
        let readiness = match (&approval.parse_error, self.catalog.terms(&scope)) {
            (Some(error), _) => {
                Reason::InvalidSpec.because(format!("{error}. Until then, it counts as Suspended"))
            }
            (None, _) if !counts => Reason::NotAllowed.because(
                "spec.scope.product.namespace: only the portal names another namespace's Product, \
                 and only for its own Subscriptions; put this Approval beside the Product",
            ),
            (None, Some(_)) => {
                Reason::Enforced.because(format!("Every gateway enforces it: {:?}", spec.decision))
            }
            (None, None) => match scope {
                Scope::Api(_) => Reason::ApiNotFound,
                _ => Reason::ProductNotFound,
            }
            .because(format!("spec.scope: {scope} does not exist; create it, or correct the name")),
        };
        let mut planned = PlannedStatus::new(name, approval, ApprovalStatus::default(), readiness);
        let subject = subject_name(&spec.subscription);
        let is_known = counts && !self.catalog.unreadable.contains(&subject);
        if is_known && self.covered_by(name, spec).next().is_none() {
            let subject_text = match &spec.subscription.owner {
                Some(owner) => format!("of {owner} in {}", subject.namespace()),
                None => format!("at {}", subject.as_str().trim_end_matches('/')),
            };
            planned.notices.push(Notice {
                kind: Condition::UNMATCHED,
                reason: "NoSubscription",
                message: format!(
                    "spec.subscription: none {subject_text} asks for {scope}; it counts once one does"
                ),
                warns: false,
            });
        }
        let delivery =
            self.delivery_of_dependents(&ObjectId { kind: Kind::Approval, name: name.clone() });
        self.report(planned, delivery);
    }
}
