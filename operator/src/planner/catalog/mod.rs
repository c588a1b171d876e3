//! Visits to Apis and Products: puts their entries in the ledger, and reports their statuses.

mod api;
pub(super) mod credentials;
pub(super) mod federation;
pub(super) mod objects;
mod old_gateways;
mod resolution;
mod resolved;
mod routes;

use std::collections::BTreeSet;

use jiff::Timestamp;
use keygate_crds::v1alpha1::{ApiStatus, CredentialStatus};
use keygate_crds::{Access, ProductStatus};
use keygate_snapshot::current::ApiEntry;
use keygate_snapshot::request::{CREDENTIALS_SECRET, CredentialStore};
use keygate_snapshot::{EntryId, Name};

use self::credentials::resource_version;
use self::federation::{Token, TokenError, TokenId};
use super::queue::Sweep;
use super::status::delivery::Delivery;
use super::status::planned::{PlannedStatus, whole_seconds};
use super::status::reason::{Readiness, ReadinessClass, Reason};
use super::{Kind, ObjectId, Planner};

impl Planner {
    pub(super) fn plan_catalog(&mut self) {
        if std::mem::replace(&mut self.catalog.is_current, true) {
            return;
        }
        let resolved = self.catalog.resolve(&self.namespaces, |name| self.secrets.is_managed(name));
        let before = std::mem::replace(&mut self.catalog.resolved, resolved);
        let after = &self.catalog.resolved;
        for id in before.ids().chain(after.ids()).collect::<BTreeSet<_>>() {
            let entry = after.entry(&id);
            if entry != before.entry(&id) || after.errors.get(&id) != before.errors.get(&id) {
                self.ledger.set(&id, entry);
                self.dependents.touch_catalog();
                if let Some(object) = ObjectId::of_entry(id) {
                    self.queue.revisit(object.kind, &object.name);
                }
            }
        }
        for scope in
            before.terms_by_scope.keys().chain(after.terms_by_scope.keys()).collect::<BTreeSet<_>>()
        {
            if before.terms_by_scope.get(scope) != after.terms_by_scope.get(scope) {
                if self.sweep != Sweep::Due {
                    self.queue.revisit_subscriptions(self.subscribers.of(scope));
                }
                if let Some(by) =
                    ObjectId::of_scope(scope).filter(|_| after.terms_by_scope.contains_key(scope))
                {
                    self.dependents.touch(by, self.subscribers.of(scope).cloned());
                }
                self.approvals.about(scope).for_each(|a| self.queue.revisit(Kind::Approval, a));
            }
        }
    }

    pub(super) fn report_api(&mut self, name: &Name) {
        let Some(api) = self.catalog.apis.get(name) else { return self.forget(Kind::Api, name) };
        let id = EntryId::Api(name.clone());
        let mut readiness = self.catalog.resolved.readiness(&id, api.spec_error.as_ref());
        let entry = self.catalog.resolved.apis.get(name);
        let open_product = entry.and_then(|entry| entry.open_product.as_ref());
        let access =
            entry.map(|entry| match entry.subscription_required && open_product.is_none() {
                true => Access::KeyRequired,
                false => Access::Open,
            });
        if readiness.is(ReadinessClass::Ready) && access == Some(Access::Open) {
            readiness.message.push_str(". It can be called with no key");
        }
        let open_product = open_product.map(Name::to_string);
        let mut status = ApiStatus::default();
        (status.access, status.open_product) = (access, open_product);
        if let Some(entry) = entry {
            let refused = api.wanted.hosts.iter().filter(|host| !entry.hosts.contains(host));
            status.refused_hosts = refused.cloned().collect();
        }

        let needed = entry.map(|entry| entry.stored_names()).unwrap_or_default();
        if let Some(error) = self.store_error(&needed) {
            readiness = error;
        } else if let Some(entry) = entry.filter(|entry| !entry.broken) {
            status.credentials = in_use(entry, &api.object.status, whole_seconds(self.now));
        }
        let planned = PlannedStatus::new(name, &api.object, status, readiness);
        let delivery =
            self.delivery_with(&needed, &ObjectId { kind: Kind::Api, name: name.clone() });
        self.report(planned, delivery);
    }

    /// `needed` are names in the gateways' Secret.
    fn is_stored(&self, needed: &[String]) -> bool {
        needed.iter().all(|name| self.catalog.credentials.stored.0.contains(name))
    }

    fn store_error(&self, needed: &[String]) -> Option<Readiness> {
        (self.catalog.credentials.cannot_store && !self.is_stored(needed)).then(|| {
            Reason::SecretUnavailable.because(format!(
                "The operator cannot write Secret {CREDENTIALS_SECRET}; its log says why. \
                 Until then, gateways keep the last values or answer 503"
            ))
        })
    }

    /// An object is enforced only once gateways have the values that it needs.
    fn delivery_with(&mut self, needed: &[String], id: &ObjectId) -> Delivery {
        match self.delivery_of_dependents(id) {
            Delivery::Enforced if !self.is_stored(needed) => Delivery::Undrafted,
            Delivery::Enforced if !needed.is_empty() => {
                self.delivery_of(self.catalog.credentials.stored.1)
            }
            other => other,
        }
    }

    /// The credential values that the ledger's entries need.
    pub(crate) fn credentials(&self) -> &CredentialStore {
        &self.catalog.resolved.store
    }

    /// Records the names that a write has left in the gateways' Secret, or `None` if the write
    /// failed. If the write added values, gateways have them only once they enforce the revision
    /// `read_by`.
    pub(crate) fn observe_stored(&mut self, names: Option<BTreeSet<String>>, read_by: Option<u64>) {
        let credentials = &mut self.catalog.credentials;
        credentials.cannot_store = names.is_none();
        if let Some(names) = names {
            credentials.stored = (names, read_by.unwrap_or(credentials.stored.1));
        }
        let users = self.catalog.resolved.apis.values().filter(|api| !api.secrets.is_empty());
        users.for_each(|api| self.queue.revisit(Kind::Api, &api.name));
        let users = self.catalog.resolved.products.values().filter(|own| !own.secrets.is_empty());
        users.for_each(|product| self.queue.revisit(Kind::Product, &product.name));
    }

    /// A ServiceAccount's token that has to be requested now. Call it before each plan.
    pub(crate) fn next_token_request(&mut self, now: Timestamp) -> Option<TokenId> {
        let federation = &mut self.catalog.credentials.federation;
        if !federation.is_current && !self.settings.federated_audiences.is_empty() {
            federation.want(self.catalog.apis.values().map(|api| &*api.wanted));
        }
        self.catalog.is_current &= !federation.expire(now);
        federation.next_due(now)
    }

    pub(crate) fn observe_token(
        &mut self,
        id: &TokenId,
        outcome: Result<Token, TokenError>,
        now: Timestamp,
    ) {
        self.catalog.credentials.federation.finish(id, outcome, (now, self.settings.token_renewal));
        self.catalog.invalidate();
    }

    pub(super) fn report_product(&mut self, name: &Name) {
        let Some(product) = self.catalog.products.get(name) else {
            return self.forget(Kind::Product, name);
        };
        let id = EntryId::Product(name.clone());
        let needed = self.catalog.resolved.products[name].stored_names();
        let readiness = self
            .store_error(&needed)
            .unwrap_or_else(|| self.catalog.resolved.readiness(&id, product.spec_error.as_ref()));
        let apis = self.catalog.resolved.products[name].apis.iter().map(Name::to_string).collect();
        let status = ProductStatus { apis, ..Default::default() };
        let planned = PlannedStatus::new(name, &product.object, status, readiness);
        let delivery =
            self.delivery_with(&needed, &ObjectId { kind: Kind::Product, name: name.clone() });
        self.report(planned, delivery);
    }
}

fn in_use(api: &ApiEntry, earlier: &ApiStatus, now: Timestamp) -> Vec<CredentialStatus> {
    let status = |(name, version): (&String, &String)| {
        let mut new = CredentialStatus::default();
        (new.secret_name, new.secret_version) = (name.clone(), resource_version(version).into());
        let mut known = earlier.credentials.iter();
        let same = known.find(|k| k.secret_name == *name && k.secret_version == new.secret_version);
        new.in_use_since = same.map_or(now, |same| same.in_use_since);
        new
    };
    // A ServiceAccount's token has a colon in its name. Its renewals cause no write.
    api.secrets.iter().filter(|(name, _)| !name.contains(':')).map(status).collect()
}
