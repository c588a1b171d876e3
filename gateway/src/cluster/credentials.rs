//! The credentials that a revision names, from the operator's Secret.

use k8s_openapi::api::core::v1::Secret;
use keygate_snapshot::Catalog;
use keygate_snapshot::request::{CREDENTIALS_SECRET, CredentialStore, SecretBytes};
use kube::Api;

use super::api_server::{ClusterError, with_deadline};

/// An entry's value never changes, so the Secret is read only for names that are new. The operator
/// writes an entry before the root that needs it.
pub(super) struct Credentials {
    secrets: Api<Secret>,
    pub store: CredentialStore,
    missing: Vec<String>,
}

impl Credentials {
    pub(super) fn new(secrets: Api<Secret>) -> Self {
        Self { secrets, store: CredentialStore::new(), missing: Vec::new() }
    }

    /// Drops the credentials that `catalog` does not name, and notes which ones are missing.
    pub(super) fn select_for(&mut self, catalog: &Catalog) {
        let names = catalog.apis().iter().flat_map(|api| api.definition.stored_names());
        let names =
            names.chain(catalog.products().iter().flat_map(|own| own.definition.stored_names()));
        let known = std::mem::take(&mut self.store);
        self.missing.clear();
        for name in names {
            match known.get(&name) {
                Some(value) => drop(self.store.insert(name, value.clone())),
                None => self.missing.push(name),
            }
        }
    }

    pub(super) fn is_complete(&self) -> bool {
        self.missing.is_empty()
    }

    pub(super) async fn fetch_missing(&mut self) -> Result<(), ClusterError> {
        if self.is_complete() {
            return Ok(());
        }
        let secret = with_deadline(self.secrets.get_opt(CREDENTIALS_SECRET)).await;
        let secret =
            secret.map_err(|why| format!("cannot read Secret {CREDENTIALS_SECRET}: {why}"))?;
        let entries = secret.and_then(|secret| secret.data).unwrap_or_default();
        let found = self.missing.extract_if(.., |name| entries.contains_key(name));
        self.store.extend(found.map(|name| (name.clone(), SecretBytes::new(&entries[&name].0))));
        Ok(())
    }
}
