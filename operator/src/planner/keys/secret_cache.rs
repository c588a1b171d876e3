//! The Secrets that the planner knows: every managed Secret, and any other Secret for as long as a
//! Subscription names it.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use keygate_snapshot::{KeyDigest, Name};

use crate::planner::name_index::NameIndex;
use crate::planner::writes::{Outbox, Urgency};
use crate::planner::{CallError, SecretView, Task, TaskId, TaskResult};

#[derive(Default)]
pub(in crate::planner) struct SecretCache {
    pub(super) managed: HashMap<Name, Arc<SecretView>>,
    /// From a Subscription to the managed Secrets whose annotation names the Subscription.
    pub(super) annotated_for: NameIndex<Name>,
    /// From a Secret to the Subscriptions whose spec names it.
    pub(super) named_by: NameIndex<Name>,
    /// From a revoked key to the managed Secrets that record the revocation.
    pub(super) revoked: NameIndex<KeyDigest>,
    pub(super) fetched: HashMap<Name, Fetched>,
    /// The Secrets that have yet to be fetched and that keys in use depend on.
    pub(super) fetching: HashSet<Name>,
}

pub(super) struct Fetched {
    pub(super) found: SecretLookup,
    /// The last fetch failed, so `found` may be out of date.
    pub(super) failed: bool,
}

#[derive(Clone)]
pub(in crate::planner) enum SecretLookup {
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

    pub(in crate::planner) fn annotated_for(
        &self,
        subscription: &Name,
    ) -> impl Iterator<Item = (&Name, &Arc<SecretView>)> {
        self.annotated_for.of(subscription).map(|name| (name, &self.managed[name]))
    }

    /// The Subscriptions whose Secrets record `key` as revoked.
    pub(super) fn revoked_by(&self, key: &KeyDigest) -> impl Iterator<Item = &Name> {
        self.revoked.of(key).filter_map(|secret| self.managed[secret].subscription.as_ref())
    }

    pub(in crate::planner) fn link(&mut self, secret: Name, subscription: &Name) {
        // Reuse the stored name, so that both copies share one allocation.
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

    pub(super) fn drop_fetched(&mut self, secret: &Name, outbox: &mut Outbox) {
        self.fetched.remove(secret);
        self.fetching.remove(secret);
        outbox.acknowledge(&TaskId::Fetch(secret.clone()));
    }

    /// Fetches an unmanaged Secret again after a change, if a Subscription uses the Secret.
    pub(in crate::planner) fn refresh(&mut self, secret: &Name, outbox: &mut Outbox) {
        if self.fetched.contains_key(secret) {
            let fetch = Task::FetchSecret(secret.clone());
            outbox.push(TaskId::Fetch(secret.clone()), Urgency::Urgent, fetch);
        }
    }

    pub(in crate::planner) fn fetched(&mut self, secret: &Name, outcome: TaskResult) {
        let Some(fetched) = self.fetched.get_mut(secret) else { return };
        fetched.failed = outcome.is_err();
        match outcome {
            // The Secret is managed, so the watch on managed Secrets will deliver it.
            Ok(Some(secret)) if secret.labelled => fetched.found = SecretLookup::Unknown,
            Ok(Some(secret)) => fetched.found = SecretLookup::Present(secret.into()),
            Ok(None) => fetched.found = SecretLookup::Absent,
            Err(CallError::Refused(_)) => fetched.found = SecretLookup::Unknown,
            Err(CallError::Outdated | CallError::Unavailable(_)) => return,
        }
        self.fetching.remove(secret);
    }

    pub(in crate::planner) fn is_fetching_keys(&self) -> bool {
        !self.fetching.is_empty()
    }
}
