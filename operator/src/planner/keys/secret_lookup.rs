//! Keeps the Secret cache up to date, and fetches the Secrets that the cache lacks.

use keygate_snapshot::Name;

use super::secret_cache::{Fetched, SecretLookup};
use crate::planner::subscriptions::holders::Claim;
use crate::planner::writes::Urgency;
use crate::planner::{ObjectId, Planner, SecretView, Task, TaskId};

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
            secrets.annotated_for.remove(owner, &name);
        }
        if let Some(mut secret) = secret {
            if let Some(owner) = &mut secret.subscription {
                self.subscriptions
                    .get_key_value(owner)
                    .inspect(|(known, _)| owner.clone_from(known));
                secrets.annotated_for.add(owner.clone(), &name);
                self.queue.revisit_subscriptions([&*owner]);
            }
            secrets.named_by.share(name.clone());
            secrets.managed.insert(name, secret.into());
        }
    }

    /// Returns what the cache knows of a Secret that `user` names. Queues a fetch if the Secret was
    /// never fetched or the last fetch failed.
    pub(in crate::planner) fn look_up(
        &mut self,
        secret: &Name,
        user: &ObjectId,
        urgency: Urgency,
    ) -> SecretLookup {
        if let Some(managed) = self.secrets.managed.get(secret) {
            return SecretLookup::Present(managed.clone());
        }
        let known = self.secrets.fetched.get(secret);
        let found = known.map_or(SecretLookup::Unknown, |known| known.found.clone());
        let (id, fetch) = (TaskId::Fetch(secret.clone()), Task::FetchSecret(secret.clone()));
        match known {
            None => {
                let pending = Fetched { found: SecretLookup::Unknown, failed: false };
                self.secrets.fetched.insert(secret.clone(), pending);
                if urgency == Urgency::Urgent {
                    self.secrets.fetching.insert(secret.clone());
                }
                self.outbox.push(id, urgency, fetch);
            }
            Some(known) if known.failed && !self.outbox.is_pending(&id) => {
                let again = self.outbox.request(id, urgency, fetch, self.now);
                self.queue.alarm(user, again);
            }
            Some(_) => {}
        }
        found
    }
}
