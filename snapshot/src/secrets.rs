//! The entries of Secrets that an Api or a Product needs, and their names in the credential store.

use std::collections::BTreeMap;

use keygate_core::Name;
use keygate_policy::PolicySecret;
use keygate_policy::spec::Policies;
use sha2::{Digest, Sha256};

use crate::backend_auth::spec::TOKEN_ENTRY;
use crate::entry::{ApiEntry, Entry, ProductEntry};

/// The name does not depend on the value.
fn stored_as(owner: &Name, versions: &BTreeMap<String, String>, secret: &str, key: &str) -> String {
    let version = versions.get(secret).map_or("", String::as_str);
    let digest = Sha256::digest([owner.namespace(), secret, version, key].join("/"));
    hex::encode(&digest[..16])
}

fn secrets_under<'a>(
    parent: String,
    policies: &'a Policies,
) -> impl Iterator<Item = PolicySecret<'a>> {
    policies
        .secrets()
        .map(move |own| PolicySecret { field: format!("{parent}.{}", own.field), ..own })
}

#[doc(hidden)]
impl ApiEntry {
    /// The name in the credential store for an entry of one of the Api's `secrets`.
    pub fn stored_as(&self, secret: &str, key: &str) -> String {
        stored_as(&self.name, &self.secrets, secret, key)
    }

    /// Each field starts under `spec`.
    pub fn policy_secrets(&self) -> impl Iterator<Item = PolicySecret<'_>> {
        let operations = self
            .operations
            .iter()
            .enumerate()
            .filter(|(_, own)| own.policies.secrets().next().is_some());
        let of_operations = operations.flat_map(|(at, own)| {
            secrets_under(format!("operations[{at}].policies"), &own.policies)
        });
        secrets_under("policies".into(), &self.policies).chain(of_operations)
    }

    /// All the names that the Api needs in the credential store.
    pub fn stored_names(&self) -> Vec<String> {
        if self.secrets.is_empty() || self.broken {
            return Vec::new();
        }
        let of_policies = self
            .policy_secrets()
            .map(|own| self.stored_as(&own.source.secret_name, &own.source.key));
        let mut names = Vec::from_iter(of_policies);
        for to in self.destinations() {
            let entries = to.backend.credentials.entries();
            names.extend(entries.iter().map(|entry| self.stored_as(entry.secret, entry.key)));
            let federated = to.backend.credentials.federated();
            names.extend(federated.map(|own| self.stored_as(&own.source(), TOKEN_ENTRY)));
        }
        names
    }
}

/// As for an Api.
#[doc(hidden)]
impl ProductEntry {
    pub fn stored_as(&self, secret: &str, key: &str) -> String {
        stored_as(&self.name, &self.secrets, secret, key)
    }

    pub fn policy_secrets(&self) -> impl Iterator<Item = PolicySecret<'_>> {
        secrets_under("policies".into(), &self.policies)
    }

    pub fn stored_names(&self) -> Vec<String> {
        self.policy_secrets()
            .map(|own| self.stored_as(&own.source.secret_name, &own.source.key))
            .collect()
    }
}

#[doc(hidden)]
impl Entry {
    pub fn stored_names(&self) -> Vec<String> {
        match self {
            Self::Api(api) => api.stored_names(),
            Self::Product(product) => product.stored_names(),
            _ => Vec::new(),
        }
    }
}
