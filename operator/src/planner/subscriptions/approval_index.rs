//! The Approvals that the planner knows, by subject and by scope.

use std::collections::HashMap;

use keygate_crds::v1alpha1::{ApprovalSpec, Subject};
use keygate_snapshot::{Name, Scope, canonical_owner};

use crate::planner::name_index::NameIndex;
use crate::planner::object::ApprovalObject;

#[derive(Default)]
pub(in crate::planner) struct Approvals {
    pub(super) all: HashMap<Name, Box<ApprovalObject>>,
    by_subject: NameIndex<(Scope, Name)>,
    by_scope: NameIndex<Scope>,
}

/// An owner's key in the indexes. No object's name contains `=`, so the key cannot equal a
/// Subscription's name.
pub(super) fn owner_name(namespace: &str, owner: &str) -> Name {
    Name::new(namespace, &format!("={}", canonical_owner(owner)))
}

/// A subject's key in the indexes. The key for a whole namespace is `namespace/`.
pub(super) fn subject_name(subject: &Subject) -> Name {
    match (&subject.name, &subject.owner) {
        (None, Some(owner)) => owner_name(&subject.namespace, owner),
        (name, _) => Name::new(&subject.namespace, name.as_deref().unwrap_or_default()),
    }
}

impl Approvals {
    pub(in crate::planner) fn all(&self) -> impl Iterator<Item = &ApprovalObject> {
        self.all.values().map(Box::as_ref)
    }

    pub(in crate::planner) fn about(&self, scope: &Scope) -> impl Iterator<Item = &Name> {
        self.by_scope.of(scope)
    }

    /// Adds an Approval to the indexes if `present`, and otherwise removes the Approval.
    pub(super) fn link(&mut self, name: &Name, spec: &ApprovalSpec, present: bool) {
        let (scope, subject) =
            (spec.scope.resolve(name.namespace()), subject_name(&spec.subscription));
        if present {
            self.by_subject.add((scope.clone(), subject), name);
            self.by_scope.add(scope, name);
        } else {
            self.by_subject.remove((scope.clone(), subject), name);
            self.by_scope.remove(scope, name);
        }
    }

    pub(super) fn covering(
        &self,
        name: &Name,
        owner: &str,
        scope: &Scope,
    ) -> impl Iterator<Item = &Name> {
        let by_owner = (!owner.is_empty()).then(|| owner_name(name.namespace(), owner));
        let subjects = [name.sibling(""), name.clone()].into_iter().chain(by_owner);
        subjects.flat_map(|subject| self.by_subject.of(&(scope.clone(), subject)))
    }

    pub(in crate::planner) fn strictest(
        &self,
        name: &Name,
        owner: &str,
        scope: &Scope,
    ) -> Option<(&Name, &ApprovalSpec)> {
        self.covering(name, owner, scope)
            .map(|approval| (approval, &self.all[approval].spec))
            .max_by_key(|(_, spec)| spec.decision)
    }
}
