//! The Secrets that the planner knows: all that it manages, and others only while they are named.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use keygate_snapshot::{KeyDigest, Name};

use crate::planner::name_index::NameIndex;
use crate::planner::subscriptions::holders::Claim;
use crate::planner::writes::Outbox;
use crate::planner::{Failure, ObjectId, Outcome, Planner, SecretView, Task, TaskId, Urgency};

#[derive(Default)]
pub(in crate::planner) struct SecretCache {
    managed: HashMap<Name, Arc<SecretView>>,
    /// From a Subscription to the managed Secrets whose marker names it.
    marked: NameIndex<Name>,
    /// From a Secret to the Subscriptions whose spec names it.
    named_by: NameIndex<Name>,
    /// From a dead key to the managed Secrets that say so.
    revoked: NameIndex<KeyDigest>,
    fetched: HashMap<Name, Fetched>,
    /// Those that keys in use wait for.
    reading: HashSet<Name>,
}

struct Fetched {
    found: Found,
    /// The last attempt failed, so `found` may be out of date.
    failed: bool,
}

#[derive(Clone)]
pub(in crate::planner) enum Found {
    Unknown,
    Absent,
    Present(Arc<SecretView>),
}

impl SecretCache {
    pub(in crate::planner) fn users(&self, secret: &Name) -> impl Iterator<Item = &Name> {
        let owner = self.managed.get(secret).and_then(|secret| secret.subscription.as_ref());
        self.named_by.of(secret).chain(owner)
    }

    pub(in crate::planner) fn is_managed(&self, secret: &Name) -> bool {
        self.managed.contains_key(secret)
    }

    pub(in crate::planner) fn marked(
        &self,
        subscription: &Name,
    ) -> impl Iterator<Item = (&Name, &Arc<SecretView>)> {
        self.marked.of(subscription).map(|name| (name, &self.managed[name]))
    }

    /// The Subscriptions that have replaced `key` while another waited for it.
    pub(super) fn revokers(&self, key: &KeyDigest) -> impl Iterator<Item = &Name> {
        self.revoked.of(key).filter_map(|secret| self.managed[secret].subscription.as_ref())
    }

    pub(in crate::planner) fn link(&mut self, secret: Name, subscription: &Name) {
        // Equal names that share their text take less memory.
        let secret = self.managed.get_key_value(&secret).map_or(secret, |(known, _)| known.clone());
        self.named_by.add(secret, subscription);
    }

    pub(in crate::planner) fn unlink(
        &mut self,
        secret: &Name,
        subscription: &Name,
        outbox: &mut Outbox,
    ) {
        self.named_by.remove(secret.clone(), subscription);
        outbox.withdraw(&TaskId::Secret(secret.clone()));
        if self.named_by.of(secret).next().is_none() {
            outbox.acknowledge(&TaskId::Secret(secret.clone()));
            self.drop_fetched(secret, outbox);
        }
    }

    fn drop_fetched(&mut self, secret: &Name, outbox: &mut Outbox) {
        self.fetched.remove(secret);
        self.reading.remove(secret);
        outbox.acknowledge(&TaskId::Fetch(secret.clone()));
    }

    /// A Secret that we do not manage has changed.
    pub(in crate::planner) fn refresh(&mut self, secret: &Name, outbox: &mut Outbox) {
        if self.fetched.contains_key(secret) {
            let fetch = Task::FetchSecret(secret.clone());
            outbox.push(TaskId::Fetch(secret.clone()), Urgency::Urgent, fetch);
        }
    }

    pub(in crate::planner) fn fetched(&mut self, secret: &Name, outcome: Outcome) {
        let Some(fetched) = self.fetched.get_mut(secret) else { return };
        fetched.failed = outcome.is_err();
        match outcome {
            // The watch on managed Secrets is about to bring it.
            Ok(Some(secret)) if secret.labelled => fetched.found = Found::Unknown,
            Ok(Some(secret)) => fetched.found = Found::Present(secret.into()),
            Ok(None) => fetched.found = Found::Absent,
            Err(Failure::Refused(_)) => fetched.found = Found::Unknown,
            Err(Failure::Outdated | Failure::Unavailable(_)) => return,
        }
        self.reading.remove(secret);
    }

    pub(in crate::planner) fn is_reading_keys(&self) -> bool {
        !self.reading.is_empty()
    }
}

impl Planner {
    pub(in crate::planner) fn observe_secret(
        &mut self,
        name: Name,
        secret: Option<Box<SecretView>>,
    ) {
        self.outbox.acknowledge(&TaskId::Secret(name.clone()));
        let secrets = &mut self.secrets;
        secrets.drop_fetched(&name, &mut self.outbox);
        self.queue.revisit_subscriptions(secrets.users(&name));
        let old = secrets.managed.remove(&name);
        for (view, is_new) in [(old.as_deref(), false), (secret.as_deref(), true)] {
            for key in view.and_then(SecretView::history).iter().flat_map(|h| &h.revoked) {
                match is_new {
                    true => secrets.revoked.add(*key, &name),
                    false => secrets.revoked.remove(*key, &name),
                }
                self.queue.revisit_subscriptions(self.holders.waiters(&Claim::Key(*key)));
            }
        }
        if let Some(owner) = old.and_then(|old| old.subscription.clone()) {
            secrets.marked.remove(owner, &name);
        }
        if let Some(mut secret) = secret {
            if let Some(owner) = &mut secret.subscription {
                self.subscriptions
                    .get_key_value(owner)
                    .inspect(|(known, _)| owner.clone_from(known));
                secrets.marked.add(owner.clone(), &name);
                self.queue.revisit_subscriptions([&*owner]);
            }
            secrets.named_by.share(name.clone());
            secrets.managed.insert(name, secret.into());
        }
    }

    /// What is known of a Secret that `user` names. Asks for it if that is not enough.
    pub(in crate::planner) fn look_up(
        &mut self,
        secret: &Name,
        user: &ObjectId,
        urgency: Urgency,
    ) -> Found {
        if let Some(managed) = self.secrets.managed.get(secret) {
            return Found::Present(managed.clone());
        }
        let known = self.secrets.fetched.get(secret);
        let found = known.map_or(Found::Unknown, |known| known.found.clone());
        let (id, fetch) = (TaskId::Fetch(secret.clone()), Task::FetchSecret(secret.clone()));
        match known {
            None => {
                let asked = Fetched { found: Found::Unknown, failed: false };
                self.secrets.fetched.insert(secret.clone(), asked);
                if urgency == Urgency::Urgent {
                    self.secrets.reading.insert(secret.clone());
                }
                self.outbox.push(id, urgency, fetch);
            }
            Some(known) if known.failed && !self.outbox.is_under_way(&id) => {
                let again = self.outbox.ask(id, urgency, fetch, self.now);
                self.queue.alarm(user, again);
            }
            Some(_) => {}
        }
        found
    }
}
