use keygate_crds::Keys;
use keygate_snapshot::Name;

use super::secret_cache::Found;
use super::{KeyState, Source, Target};
use crate::planner::object::SubscriptionObject;
use crate::planner::status::reason::Reason;
use crate::planner::{Planner, SecretView, Subject, Urgency};

impl Planner {
    pub(in crate::planner) fn find_keys<'a>(
        &mut self,
        subject: &'a Subject,
        object: &'a SubscriptionObject,
        in_use: bool,
    ) -> KeyState<'a> {
        let (name, spec) = (&subject.id.name, &object.spec.keys);
        let is_own = |secret: &SecretView| !secret.deleting && !secret.is_left_over(&subject.uid);
        let urgency = if in_use { Urgency::Urgent } else { Urgency::Routine };
        let target = spec.secret(name);
        let taken = |whose: &str| {
            Target::Taken(Reason::SecretConflict.because(format!(
                "spec.keys.secretName: Secret {} {whose}; choose another name",
                target.name()
            )))
        };
        let mut own = self
            .secrets
            .marked(name)
            .find(|(_, secret)| is_own(secret))
            .map(|(n, s)| (n.clone(), s.clone()));
        let first_look = if in_use { urgency } else { Urgency::Beginning };
        let at_target = match self.look_up(&target, &subject.id, first_look) {
            Found::Unknown => Target::Unknown,
            Found::Absent => match self.older_claimant(&target, name, object) {
                Some(older) => taken(&format!("is wanted by Subscription {}", older.name())),
                None => Target::Free,
            },
            Found::Present(secret) => match &secret.subscription {
                None => taken("exists and is not keygate's (keys.from reads keys from a Secret)"),
                Some(other) if other != name => {
                    taken(&format!("belongs to Subscription {}", other.name()))
                }
                Some(_) if !is_own(&secret) => Target::Stale(secret),
                Some(_) => {
                    own = Some((target.clone(), secret));
                    Target::Own
                }
            },
        };
        let source = self.read_source(subject, spec, &target);
        KeyState { subject, spec, urgency, target, at_target, own, source, revoked: [false; 2] }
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

    fn read_source(&mut self, subject: &Subject, spec: &Keys, target: &Name) -> Source {
        let Some(from) = &spec.from else { return Source::Known([None, None]) };
        let source = target.sibling(&from.secret_name);
        let unusable = |reason: Reason, why: &str| {
            Source::Unusable(
                reason.because(format!("spec.keys.from: Secret {} {why}", source.name())),
            )
        };
        if source == *target {
            let why = "is where the operator keeps the keys; give keys.secretName another name";
            return unusable(Reason::InvalidKeySource, why);
        }
        match self.look_up(&source, &subject.id, Urgency::Urgent) {
            Found::Unknown => Source::Unknown,
            Found::Present(secret) if !secret.deleting => match (secret.malformed, &secret.keys) {
                (Some(slot), _) => unusable(
                    Reason::InvalidKeySource,
                    &format!("needs 1 to 256 visible ASCII characters in {}", slot.secret_entry()),
                ),
                (None, [None, None]) => {
                    unusable(Reason::InvalidKeySource, "needs a primaryKey or a secondaryKey entry")
                }
                (None, keys) => Source::Known(keys.clone()),
            },
            _ => unusable(Reason::KeySourceNotFound, "does not exist; create it"),
        }
    }
}
