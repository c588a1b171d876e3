//! Credentials: which Secrets an Api or a Product may use, and how many bytes each namespace may store.

use std::cell::OnceCell;
use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};
use std::sync::Arc;

use k8s_openapi::api::core::v1::Secret;
use keygate_policy::PolicySecret;
use keygate_snapshot::current::{ApiEntry, Entry, ProductEntry};
use keygate_snapshot::request::{
    CREDENTIAL_LABEL, CredentialStore, SecretBytes, SecretEntry, TOKEN_ENTRY,
};
use keygate_snapshot::{EntryId, Name};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use x509_cert::Certificate;
use x509_cert::der::{Decode, Encode};

use super::federation::Federation;
use super::resolved::ResolvedCatalog;
use crate::planner::status::reason::{Readiness, Reason};

/// The gateways' Secret holds 1 MiB, and for a moment has to hold both the old values and the new.
const TOTAL_BYTES: usize = 480 * 1024;
/// The limit for one namespace. A namespace gets less only when all namespaces together would not
/// fit.
const NAMESPACE_BYTES: usize = 128 * 1024;
/// The bytes that an entry in the Secret takes besides its value.
pub(crate) const ENTRY_OVERHEAD: usize = 96;

/// A Secret that has the credential label.
pub(crate) struct CredentialSecret {
    uid: String,
    version: String,
    entries: BTreeMap<String, SecretBytes>,
    /// Cached, because checking a private key is too slow to repeat in each plan.
    has_certificate: OnceCell<bool>,
}

impl CredentialSecret {
    pub(crate) fn read(secret: Secret) -> Box<Self> {
        let entries = secret.data.into_iter().flatten();
        Box::new(Self {
            uid: secret.metadata.uid.unwrap_or_default(),
            version: secret.metadata.resource_version.unwrap_or_default(),
            entries: entries.map(|(key, value)| (key, SecretBytes::new(&value.0))).collect(),
            has_certificate: OnceCell::new(),
        })
    }

    fn has_certificate(&self) -> bool {
        let pair = || {
            let own = CertificateDer::from_pem_slice(self.entries.get("tls.crt")?.reveal()).ok()?;
            let own = Certificate::from_der(&own).ok()?;
            let public = own.tbs_certificate().subject_public_key_info().to_der().ok()?;
            let key = PrivateKeyDer::from_pem_slice(self.entries.get("tls.key")?.reveal()).ok()?;
            let key = rustls::crypto::aws_lc_rs::sign::any_supported_type(&key).ok()?;
            (*key.public_key()? == *public).then_some(())
        };
        *self.has_certificate.get_or_init(|| pair().is_some())
    }
}

#[derive(Default)]
pub(in crate::planner) struct Credentials {
    pub labelled: HashMap<Name, Box<CredentialSecret>>,
    /// Secrets without the credential label. Their names let a status tell a missing Secret from an
    /// unlabelled Secret.
    pub unlabelled: HashSet<Name>,
    /// The names of the values in the gateways' Secret, and the revision that a gateway must
    /// enforce to have read those values.
    pub stored: (BTreeSet<String>, u64),
    pub cannot_store: bool,
    pub federation: Federation,
}

/// Extracts the `resourceVersion` from a Secret's `uid/resourceVersion` in an Api's entry.
pub(super) fn resource_version(version: &str) -> &str {
    version.rsplit('/').next().unwrap_or_default()
}

/// An entry with its Secrets' versions, and the values that it needs. `None` if it uses no Secret.
type Bound = Result<Option<(Entry, CredentialStore)>, Readiness>;

/// Finds Secrets for one pass over the catalog.
struct Reader<'a, F> {
    known: &'a Credentials,
    is_key_secret: F,
    /// Every Secret that has been asked for.
    named: &'a mut HashSet<Name>,
}

impl Credentials {
    /// Puts the versions of each object's Secrets in its entry, or marks the entry broken. Earlier
    /// objects get their namespace's bytes first.
    pub(super) fn bind<'a>(
        &self,
        objects: impl Iterator<Item = (&'a Name, EntryId)>,
        is_key_secret: impl Fn(&Name) -> bool,
        next: &mut ResolvedCatalog,
    ) {
        let (mut outcomes, mut named) = (Vec::new(), HashSet::new());
        let mut reader = Reader { known: self, is_key_secret, named: &mut named };
        let mut demands: HashMap<&str, CredentialStore> = HashMap::new();
        for (name, id) in objects {
            let outcome = match next.entry(&id) {
                Some(Entry::Api(api)) if !api.broken => reader.api(&api),
                Some(Entry::Product(product)) => reader.product(&product),
                _ => continue,
            };
            if let Some(outcome) = outcome.transpose() {
                let values = outcome.iter().flat_map(|(_, values)| values.clone());
                demands.entry(name.namespace()).or_default().extend(values);
                outcomes.push((name, id, outcome));
            }
        }
        next.named_secrets = named;
        let share = share(demands.values().map(|values| size(values.iter())).collect());
        let mut used: HashMap<&str, usize> = HashMap::new();
        for (name, id, outcome) in outcomes {
            let used = used.entry(name.namespace()).or_default();
            let placed = outcome.and_then(|(entry, values)| {
                let more = size(values.iter().filter(|(id, _)| !next.store.contains_key(*id)));
                // Up to 64 versions always fit in the space that a ConfigMap has beyond the largest
                // entry.
                if *used + more > share || values.len() > 64 && !entry.fits() {
                    let field = if matches!(id, EntryId::Api(_)) {
                        "backend.credentials"
                    } else {
                        "policies"
                    };
                    return Err(Reason::TooLarge.because(format!(
                        "spec.{field}: this namespace's credentials take more than its \
                         share, {} KiB; use fewer or smaller ones. Until then, calls get 503",
                        share / 1024
                    )));
                }
                *used += more;
                next.store.extend(values);
                Ok(entry)
            });
            match placed {
                Ok(entry) => next.replace(entry),
                Err(error) => next.close(id, error),
            }
        }
    }
}

impl CredentialSecret {
    /// As an entry names it.
    fn full_version(&self) -> String {
        format!("{}/{}", self.uid, self.version)
    }
}

fn unusable(reason: Reason, field: &str, why: &str) -> Readiness {
    reason.because(format!("spec.{field}: {why}. Until then, calls get 503"))
}

impl<'a, F: Fn(&Name) -> bool> Reader<'a, F> {
    /// `field` is the one of `owner` that names the Secret.
    fn secret(
        &mut self,
        owner: &Name,
        secret: &str,
        field: &str,
    ) -> Result<&'a CredentialSecret, Readiness> {
        let name = owner.sibling(secret);
        self.named.insert(name.clone());
        if let Some(found) = self.known.labelled.get(&name) {
            return Ok(found);
        }
        let label = format!("the label {CREDENTIAL_LABEL}=true");
        let (reason, why) =
            match self.known.unlabelled.contains(&name) || (self.is_key_secret)(&name) {
                true => (Reason::CredentialNotLabelled, format!("lacks {label}; add it")),
                false => {
                    (Reason::CredentialNotFound, format!("does not exist; create it, with {label}"))
                }
            };
        Err(unusable(reason, field, &format!("Secret {secret} {why}")))
    }

    /// The Secret's version, and the entry's value.
    fn for_policy(
        &mut self,
        owner: &Name,
        PolicySecret { field, source }: &PolicySecret,
    ) -> Result<(String, SecretBytes), Readiness> {
        let (secret, key) = (&source.secret_name, &source.key);
        let found = self.secret(owner, secret, field)?;
        let value = found.entries.get(key).filter(|value| !value.reveal().is_empty());
        let why = || format!("Secret {secret} has no value in the entry {key}; add one");
        let value = value.ok_or_else(|| unusable(Reason::InvalidCredential, field, &why()))?;
        Ok((found.full_version(), value.clone()))
    }

    fn product(&mut self, wanted: &ProductEntry) -> Bound {
        let (mut product, mut values) = (None, CredentialStore::new());
        for own in wanted.policy_secrets() {
            let (version, value) = self.for_policy(&wanted.name, &own)?;
            let product: &mut ProductEntry = product.get_or_insert_with(|| wanted.clone());
            product.secrets.insert(own.source.secret_name.clone(), version);
            values.insert(product.stored_as(&own.source.secret_name, &own.source.key), value);
        }
        Ok(product.map(|product| (Entry::Product(Arc::new(product)), values)))
    }

    fn api(&mut self, wanted: &ApiEntry) -> Bound {
        let known = self.known;
        let find = |secret: &str| known.labelled.get(&wanted.name.sibling(secret));
        let value = |secret: &str, key: &str| find(secret)?.entries.get(key).cloned();
        let (mut api, mut values) = (None, CredentialStore::new());
        for own in wanted.policy_secrets() {
            let (version, value) = self.for_policy(&wanted.name, &own)?;
            let api: &mut ApiEntry = api.get_or_insert_with(|| wanted.clone());
            api.secrets.insert(own.source.secret_name.clone(), version);
            values.insert(api.stored_as(&own.source.secret_name, &own.source.key), value);
        }
        for destination in wanted.destinations() {
            let credentials = &destination.backend.credentials;
            let place = |field: &str| destination.field(&format!("credentials.{field}"));
            let error =
                |reason: Reason, field: &str, why: &str| unusable(reason, &place(field), why);
            for SecretEntry { field, secret, key, .. } in credentials.entries() {
                let found = self.secret(&wanted.name, secret, &place(&field))?;
                let api: &mut ApiEntry = api.get_or_insert_with(|| wanted.clone());
                api.secrets.insert(secret.into(), found.full_version());
                values.extend(value(secret, key).map(|value| (api.stored_as(secret, key), value)));
            }
            let mut assertion = None;
            if let Some(federated) = credentials.federated() {
                let token = known.federation.token(&wanted.name, federated);
                let (version, token) = token.map_err(|(reason, field, why)| {
                    error(reason, &format!("oauth2.federated.{field}"), &why)
                })?;
                let (api, source) = (api.get_or_insert_with(|| wanted.clone()), federated.source());
                api.secrets.insert(source.clone(), version.into());
                values.insert(api.stored_as(&source, TOKEN_ENTRY), token.clone());
                assertion = Some((source, token));
            }
            credentials
                .resolve(|secret, key| match &assertion {
                    Some((source, token)) if source == secret => Some(SecretBytes::clone(token)),
                    _ => value(secret, key),
                })
                .map_err(|why| error(Reason::InvalidCredential, &why.field, &why.remedy))?;
            if let Some(secret) = credentials.client_certificate.as_ref().map(|of| &of.secret_name)
                && !find(secret).is_some_and(|found| found.has_certificate())
            {
                let why = format!(
                    "Secret {secret} needs a PEM certificate in tls.crt, and its own key in tls.key"
                );
                return Err(error(Reason::InvalidCredential, "clientCertificate", &why));
            }
        }
        Ok(api.map(|api| (Entry::Api(Arc::new(api)), values)))
    }
}

fn size<'a>(values: impl Iterator<Item = (&'a String, &'a SecretBytes)>) -> usize {
    values.map(|(_, value)| ENTRY_OVERHEAD + value.reveal().len()).sum()
}

/// The largest limit per namespace with which all `demands` fit. A namespace that needs less than
/// an equal part is never cut.
fn share(mut demands: Vec<usize>) -> usize {
    demands.sort_unstable();
    let mut left = TOTAL_BYTES;
    for (served, demand) in demands.iter().enumerate() {
        let (demand, equal_part) = (NAMESPACE_BYTES.min(*demand), left / (demands.len() - served));
        if demand > equal_part {
            return equal_part;
        }
        left -= demand;
    }
    NAMESPACE_BYTES
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_largest_namespaces_are_cut_when_space_runs_out() {
        assert_eq!(share(vec![TOTAL_BYTES, 100, 100]), NAMESPACE_BYTES);
        assert_eq!(
            share([vec![TOTAL_BYTES; 8], vec![1024; 80]].concat()),
            (TOTAL_BYTES - 80 * 1024) / 8
        );
    }
}
