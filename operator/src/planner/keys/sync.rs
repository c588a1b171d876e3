use keygate_snapshot::{KeySlot, Name};

use super::key_secret::DesiredSecret;
use super::rotation::{ReplacementCause, RotationInput};
use super::{KeyState, SourceState, TargetState};
use crate::planner::status::delivery::Delivery;
use crate::planner::writes::Urgency;
use crate::planner::{Event, Planner, SecretView, SecretWrite, Task, TaskId};

impl Planner {
    /// Queues the next write to the key Secret, if one is needed. Returns what the status has to
    /// wait for.
    pub(in crate::planner) fn sync_key_secret(
        &mut self,
        key_state: &KeyState,
        entry: Delivery,
        may_write: bool,
        may_rotate: bool,
    ) -> Delivery {
        let destination = key_state.destination();
        let rotation_input =
            key_state.rotation_input(self, entry == Delivery::Enforced, may_rotate);
        let found = match (&key_state.target_state, &key_state.source, &key_state.own) {
            (TargetState::Unknown, ..) | (_, SourceState::Unknown, _) => return Delivery::Unknown,
            (TargetState::Stale(stale), ..) => {
                return self.remove_secret(key_state, destination, stale);
            }
            (TargetState::Taken(_), _, None) => return entry,
            (_, SourceState::Known(_), own) if may_write => {
                own.as_ref().filter(|(at, _)| at == destination)
            }
            _ => {
                self.outbox.withdraw(&TaskId::Secret(destination.clone()));
                return entry;
            }
        };
        let mut key_pair = rotation_input.key_pair(|| self.settings.new_key((self.random)()));
        // Regenerated keys are always recorded as revoked, since a copy may later be restored from
        // a backup.
        let regenerated = KeySlot::BOTH
            .into_iter()
            .filter(|slot| rotation_input.cause(*slot) == Some(ReplacementCause::Regenerated))
            .filter_map(|slot| key_state.digests()[slot.index()]);
        key_pair
            .revoke(self.contested_keys(key_state).chain(regenerated), key_state.revoked_copies());
        let template = &key_state.spec.secret_template;
        let wanted = DesiredSecret {
            name: destination,
            owner: key_state.object_ref,
            key_pair: &key_pair,
            template,
        };
        if let Some(write) = found.map_or_else(|| Some(wanted.create()), |(_, s)| wanted.update(s))
        {
            let events = key_state.events(&rotation_input, key_pair.history.current);
            return self.write_secret(key_state, destination, write, events);
        }
        self.outbox.withdraw(&TaskId::Secret(destination.clone()));
        let source = key_state.spec.from.as_ref().map(|from| from.secret_name.as_str());
        let moved_from =
            self.secrets.annotated_for(&key_state.object_ref.id.name).find(|(name, secret)| {
                *name != destination && !secret.deleting && Some(name.name()) != source
            });
        match moved_from.map(|(name, secret)| (name.clone(), secret.clone())) {
            Some((name, secret)) => self.remove_secret(key_state, &name, &secret),
            None => entry,
        }
    }

    fn remove_secret(
        &mut self,
        key_state: &KeyState,
        name: &Name,
        secret: &SecretView,
    ) -> Delivery {
        if secret.deleting {
            return Delivery::Unwritten;
        }
        let write = SecretWrite::Delete { version: secret.version.clone() };
        self.write_secret(key_state, name, write, Vec::new())
    }

    fn write_secret(
        &mut self,
        key_state: &KeyState,
        name: &Name,
        write: SecretWrite,
        events: Vec<Event>,
    ) -> Delivery {
        let object_ref = key_state.object_ref.clone();
        let task = Task::WriteSecret { name: name.clone(), write, object_ref, events };
        let again =
            self.outbox.request(TaskId::Secret(name.clone()), key_state.urgency, task, self.now);
        self.queue.alarm(&key_state.object_ref.id, again);
        Delivery::Unwritten
    }
}

impl KeyState<'_> {
    fn events(&self, rotation_input: &RotationInput, current: KeySlot) -> Vec<Event> {
        let secret = self.destination().name();
        let event =
            |reason: &str, message| Event { warning: false, reason: reason.into(), message };
        let Some((own, _)) = &self.own else {
            let is_first = self.urgency == Urgency::Routine;
            let why = if is_first { "" } else { ", since the earlier Secret is gone" };
            return vec![event("KeysCreated", format!("Put new keys in Secret {secret}{why}"))];
        };
        let replaced = KeySlot::BOTH.into_iter().filter_map(|slot| {
            let (reason, why) = match rotation_input.cause(slot)? {
                ReplacementCause::Missing => ("KeyRegenerated", "the Secret held no valid one"),
                ReplacementCause::Supplied => ("KeySupplied", "keys.from supplies a new one"),
                ReplacementCause::NoLongerSupplied => {
                    ("KeyRegenerated", "keys.from stopped supplying it")
                }
                ReplacementCause::Regenerated => ("KeyRegenerated", "keys.regenerate was raised"),
                ReplacementCause::Rotated => ("KeyRotated", "keys.rotateEvery has passed"),
                ReplacementCause::RevokedElsewhere => {
                    ("KeyRegenerated", "it was a copy, and its holder has replaced it")
                }
            };
            Some(event(reason, format!("Replaced the {} key, since {why}", slot.as_str())))
        });
        let moved = (own != self.destination()).then(|| {
            event("KeysMoved", format!("Moved the keys from Secret {} to {secret}", own.name()))
        });
        let switched =
            rotation_input.history.filter(|history| history.current != current).map(|_| {
                event("CurrentKeyMoved", format!("currentKey is now the {} key", current.as_str()))
            });
        replaced.chain(switched).chain(moved).collect()
    }
}
