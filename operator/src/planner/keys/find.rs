use keygate_crds::Keys;
use keygate_snapshot::Name;

use super::secret_cache::SecretLookup;
use super::{KeyState, SourceState, TargetState};
use crate::planner::object::SubscriptionObject;
use crate::planner::status::reason::Reason;
use crate::planner::writes::Urgency;
use crate::planner::{ObjectRef, Planner, SecretView};

impl Planner {
    pub(in crate::planner) fn find_keys<'a>(
        &mut self,
        object_ref: &'a ObjectRef,
        object: &'a SubscriptionObject,
        in_use: bool,
    ) -> KeyState<'a> {
        let (name, spec) = (&object_ref.id.name, &object.spec.keys);
        let is_own =
            |secret: &SecretView| !secret.deleting && !secret.is_left_over(&object_ref.uid);
        let urgency = if in_use { Urgency::Urgent } else { Urgency::Routine };
        let target = spec.secret(name);
        let taken = |whose: &str| {
            TargetState::Taken(Reason::SecretConflict.because(format!(
                "spec.keys.secretName: Secret {} {whose}; choose another name",
                target.name()
            )))
        };
        let mut own = self
            .secrets
            .annotated_for(name)
            .find(|(_, secret)| is_own(secret))
            .map(|(n, s)| (n.clone(), s.clone()));
        let fetch_urgency = if in_use { urgency } else { Urgency::FirstFetch };
        let target_state = match self.look_up(&target, &object_ref.id, fetch_urgency) {
            SecretLookup::Unknown => TargetState::Unknown,
            SecretLookup::Absent => match self.older_claimant(&target, name, object) {
                Some(older) => taken(&format!("is wanted by Subscription {}", older.name())),
                None => TargetState::Free,
            },
            SecretLookup::Present(secret) => match &secret.subscription {
                None => taken("exists and is not keygate's (keys.from reads keys from a Secret)"),
                Some(other) if other != name => {
                    taken(&format!("belongs to Subscription {}", other.name()))
                }
                Some(_) if !is_own(&secret) => TargetState::Stale(secret),
                Some(_) => {
                    own = Some((target.clone(), secret));
                    TargetState::Own
                }
            },
        };
        let source = self.read_source(object_ref, spec, &target);
        KeyState {
            object_ref,
            spec,
            urgency,
            target,
            target_state,
            own,
            source,
            revoked: [false; 2],
        }
    }

    fn older_claimant(
        &self,
        secret: &Name,
        name: &Name,
        object: &SubscriptionObject,
    ) -> Option<&Name> {
        let rivals =
            self.secrets.users(secret).filter(|rival| *rival != name).filter_map(|rival| {
                let found = self.subscriptions.get(rival)?.unpack();
                (found.spec.keys.secret(rival) == *secret).then_some((found.created, rival))
            });
        rivals.min().filter(|oldest| *oldest < (object.created, name)).map(|(_, rival)| rival)
    }

    fn read_source(&mut self, object_ref: &ObjectRef, spec: &Keys, target: &Name) -> SourceState {
        let Some(from) = &spec.from else { return SourceState::Known([None, None]) };
        let source = target.sibling(&from.secret_name);
        let unusable = |reason: Reason, why: &str| {
            SourceState::Unusable(
                reason.because(format!("spec.keys.from: Secret {} {why}", source.name())),
            )
        };
        if source == *target {
            let why = "is where the operator keeps the keys; give keys.secretName another name";
            return unusable(Reason::InvalidKeySource, why);
        }
        match self.look_up(&source, &object_ref.id, Urgency::Urgent) {
            SecretLookup::Unknown => SourceState::Unknown,
            SecretLookup::Present(secret) if !secret.deleting => {
                match (secret.malformed, &secret.keys) {
                    (Some(slot), _) => unusable(
                        Reason::InvalidKeySource,
                        &format!(
                            "needs 1 to 256 visible ASCII characters in {}",
                            slot.secret_entry()
                        ),
                    ),
                    (None, [None, None]) => unusable(
                        Reason::InvalidKeySource,
                        "needs a primaryKey or a secondaryKey entry",
                    ),
                    (None, keys) => SourceState::Known(keys.clone()),
                }
            }
            _ => unusable(Reason::KeySourceNotFound, "does not exist; create it"),
        }
    }
}
