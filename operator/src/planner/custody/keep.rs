use keygate_snapshot::{KeySlot, Name};

use super::{Custody, Source, Target};
use crate::planner::keyring::{Cause, Situation};
use crate::planner::report::Delivery;
use crate::planner::secret::Wanted;
use crate::planner::{Event, Planner, SecretView, SecretWrite, Task, TaskId, Urgency};

impl Planner {
    /// Asks for the next write to the Secret. Returns what the status has to wait for.
    pub(in crate::planner) fn keep_keys(
        &mut self,
        custody: &Custody,
        entry: Delivery,
        may_write: bool,
        may_rotate: bool,
    ) -> Delivery {
        let destination = custody.destination();
        let situation = custody.situation(self, entry == Delivery::Enforced, may_rotate);
        let found = match (&custody.at_target, &custody.source, &custody.own) {
            (Target::Unknown, ..) | (_, Source::Unknown, _) => return Delivery::Unknown,
            (Target::Stale(stale), ..) => return self.remove_secret(custody, destination, stale),
            (Target::Taken(_), _, None) => return entry,
            (_, Source::Known(_), own) if may_write => {
                own.as_ref().filter(|(at, _)| at == destination)
            }
            _ => {
                self.outbox.withdraw(&TaskId::Secret(destination.clone()));
                return entry;
            }
        };
        let keyring = situation.keyring(&mut self.random);
        let template = &custody.spec.secret_template;
        let wanted =
            Wanted { name: destination, owner: custody.subject, keyring: &keyring, template };
        if let Some(write) = found.map_or_else(|| Some(wanted.create()), |(_, s)| wanted.update(s))
        {
            let events = custody.events(&situation, custody.urgency == Urgency::Routine);
            return self.write_secret(custody, destination, write, events);
        }
        self.outbox.withdraw(&TaskId::Secret(destination.clone()));
        let source = custody.spec.from.as_ref().map(|from| from.secret_name.as_str());
        let moved_from = self.secrets.marked(&custody.subject.id.name).find(|(name, secret)| {
            *name != destination && !secret.deleting && Some(name.name()) != source
        });
        match moved_from.map(|(name, secret)| (name.clone(), secret.clone())) {
            Some((name, secret)) => self.remove_secret(custody, &name, &secret),
            None => entry,
        }
    }

    fn remove_secret(&mut self, custody: &Custody, name: &Name, secret: &SecretView) -> Delivery {
        if secret.deleting {
            return Delivery::Unwritten;
        }
        let write = SecretWrite::Delete { version: secret.version.clone() };
        self.write_secret(custody, name, write, Vec::new())
    }

    fn write_secret(
        &mut self,
        custody: &Custody,
        name: &Name,
        write: SecretWrite,
        events: Vec<Event>,
    ) -> Delivery {
        let subject = custody.subject.clone();
        let task = Task::WriteSecret { name: name.clone(), write, subject, events };
        let again = self.outbox.ask(TaskId::Secret(name.clone()), custody.urgency, task, self.now);
        self.agenda.alarm(&custody.subject.id, again);
        Delivery::Unwritten
    }
}

impl Custody<'_> {
    fn events(&self, situation: &Situation, is_first: bool) -> Vec<Event> {
        let secret = self.destination().name();
        let event =
            |reason: &str, message| Event { warning: false, reason: reason.into(), message };
        let Some((own, _)) = &self.own else {
            let why = if is_first { "" } else { ", since the earlier Secret is gone" };
            return vec![event("KeysCreated", format!("Put new keys in Secret {secret}{why}"))];
        };
        let replaced = KeySlot::BOTH.into_iter().filter_map(|slot| {
            let (reason, why) = match situation.cause(slot)? {
                Cause::Missing => ("KeyRegenerated", "the Secret held no valid one"),
                Cause::Supplied => ("KeySupplied", "keys.from supplies a new one"),
                Cause::NoLongerSupplied => ("KeyRegenerated", "keys.from stopped supplying it"),
                Cause::Regenerated => ("KeyRegenerated", "keys.regenerate was raised"),
                Cause::Rotated => ("KeyRotated", "keys.rotateEvery has passed"),
            };
            Some(event(reason, format!("Replaced the {} key, since {why}", slot.as_str())))
        });
        let moved = (own != self.destination()).then(|| {
            event("KeysMoved", format!("Moved the keys from Secret {} to {secret}", own.name()))
        });
        replaced.chain(moved).collect()
    }
}
