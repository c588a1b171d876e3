//! A Subscription's keys: where they are, which of them count, and what to write.

use std::sync::Arc;

use keygate_crds::Keys;
use keygate_snapshot::{Key, KeyDigest, KeySlot, Name};

use super::claims::Claim;
use super::keyring::{Cause, Pair, Situation};
use super::object::SubscriptionObject;
use super::report::Delivery;
use super::secret::Wanted;
use super::secrets::Found;
use super::verdict::{Reason, Verdict};
use super::{Event, Failure, Planner, SecretView, SecretWrite, Subject, Task, TaskId, Urgency};

pub(super) struct Custody<'a> {
    subject: &'a Subject,
    spec: &'a Keys,
    urgency: Urgency,
    /// The Secret that the spec names.
    target: Name,
    at_target: Target,
    /// The Secret that holds its keys now: the target, unless they have yet to move there.
    pub own: Option<(Name, Arc<SecretView>)>,
    source: Source,
}

enum Target {
    Unknown,
    Free,
    Own,
    /// A deleted Subscription's, or on its way out.
    Stale(Arc<SecretView>),
    Taken(Verdict),
}

enum Source {
    Unknown,
    /// Empty where there is no `keys.from`.
    Known(Pair),
    Unusable(Verdict),
}

const NO_KEYS: &Pair = &[None, None];

impl Custody<'_> {
    fn stored(&self) -> &Pair {
        self.own.as_ref().map_or(NO_KEYS, |(_, secret)| &secret.keys)
    }

    fn supplied(&self) -> &Pair {
        if let Source::Known(supplied) = &self.source { supplied } else { NO_KEYS }
    }

    pub(super) fn is_source_known(&self) -> bool {
        !matches!(self.source, Source::Unknown)
    }

    /// Why none of its keys may be admitted.
    pub(super) fn source_fault(&self) -> Option<&Verdict> {
        if let Source::Unusable(fault) = &self.source { Some(fault) } else { None }
    }

    /// The keys that it claims, and where each is stored or supplied.
    pub(super) fn claims(&self) -> impl Iterator<Item = (KeySlot, Claim)> {
        KeySlot::BOTH.into_iter().filter_map(|slot| {
            let key =
                self.supplied()[slot.index()].as_ref().or(self.stored()[slot.index()].as_ref());
            Some((slot, Claim::Key(key?.digest())))
        })
    }

    pub(super) fn digests(&self) -> [Option<KeyDigest>; 2] {
        self.stored().each_ref().map(|key| key.as_ref().map(Key::digest))
    }

    fn situation(&self, planner: &Planner, enforced: bool, may_rotate: bool) -> Situation<'_> {
        Situation {
            spec: self.spec,
            stored: self.stored(),
            history: self.own.as_ref().and_then(|(_, secret)| secret.history()),
            supplied: self.supplied(),
            enforced,
            may_rotate,
            now: planner.now,
        }
    }

    /// Where the keys are written: they stay where they are if the target is someone else's.
    fn destination(&self) -> &Name {
        match (&self.at_target, &self.own) {
            (Target::Taken(_), Some((own, _))) => own,
            _ => &self.target,
        }
    }

    /// A key that its owner asked to replace stops working even if its Secret cannot be written.
    pub(super) fn is_overdue(&self, slot: KeySlot, planner: &Planner) -> bool {
        let failure = planner.outbox.failure(&TaskId::Secret(self.destination().clone()));
        matches!(failure, Some(Failure::Refused(_)))
            && self.situation(planner, false, false).cause(slot).is_some()
    }

    /// What keeps the Secret from being as the spec asks.
    pub(super) fn trouble(&self, planner: &Planner) -> Option<Verdict> {
        if let Target::Taken(conflict) = &self.at_target {
            return Some(conflict.clone());
        }
        let source = self.spec.from.as_ref().map(|from| self.target.sibling(&from.secret_name));
        let tasks = [
            ("write", TaskId::Secret as fn(Name) -> TaskId, Some(&self.target)),
            ("read", TaskId::Fetch, Some(&self.target)),
            ("read", TaskId::Fetch, source.as_ref()),
        ];
        let failed = tasks.into_iter().find_map(|(verb, task, secret)| {
            let (reason, error) = match planner.outbox.failure(&task(secret?.clone()))? {
                Failure::Refused(error) => (Reason::SecretRefused, error),
                Failure::Unavailable(error) if self.own.is_none() => {
                    (Reason::SecretUnavailable, error)
                }
                Failure::Unavailable(_) | Failure::Outdated => return None,
            };
            Some(reason.because(format!("The operator cannot {verb} Secret {}: {error}", secret?)))
        });
        failed.or_else(|| {
            let slot = self.situation(planner, false, false).misplaced_regenerate()?;
            Some(Reason::SuppliedKey.because(format!(
                "spec.keys.regenerate.{}: a supplied key is not regenerated; \
                 change {} in Secret {}, or lower the number again",
                slot.as_str(),
                slot.secret_entry(),
                source?.name(),
            )))
        })
    }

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

impl Planner {
    pub(super) fn find_keys<'a>(
        &mut self,
        subject: &'a Subject,
        object: &'a SubscriptionObject,
        in_use: bool,
    ) -> Custody<'a> {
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
        let at_target = match self.look_up(
            &target,
            &subject.id,
            if in_use { urgency } else { Urgency::Beginning },
        ) {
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
        Custody { subject, spec, urgency, target, at_target, own, source }
    }

    fn older_claimant(
        &self,
        secret: &Name,
        name: &Name,
        object: &SubscriptionObject,
    ) -> Option<&Name> {
        let rivals = self.secrets.users(secret).filter_map(|rival| {
            let found = self.subscriptions.get(rival)?;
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

    /// Asks for the next write to the Secret. Returns what the status has to wait for.
    pub(super) fn keep_keys(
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
