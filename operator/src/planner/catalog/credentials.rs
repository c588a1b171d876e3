//! Backends' credentials: which Secrets an Api may use, and how much room each namespace gets.

use std::cell::OnceCell;
use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};
use std::sync::Arc;

use k8s_openapi::api::core::v1::Secret;
use keygate_snapshot::current::{ApiEntry, Entry};
use keygate_snapshot::run::{CREDENTIAL_LABEL, Hidden, SecretEntry, Store};
use keygate_snapshot::{EntryId, Name};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use x509_cert::Certificate;
use x509_cert::der::{Decode, Encode};

use super::api::broken;
use super::resolution::Resolved;
use crate::planner::status::reason::{Readiness, Reason};

/// The gateways' Secret holds 1 MiB, and for a moment both the old values and the new.
const ROOM: usize = 480 * 1024;
/// The most for one namespace. It gets less only when all together would not fit.
const SHARE: usize = 128 * 1024;
/// What an entry takes beside its value.
pub(crate) const OVERHEAD: usize = 96;

/// A Secret that has the label.
pub(crate) struct CredentialSecret {
    uid: String,
    version: String,
    entries: BTreeMap<String, Hidden>,
    /// Checking a key takes too long to do for each plan.
    has_certificate: OnceCell<bool>,
}

impl CredentialSecret {
    pub(crate) fn read(secret: Secret) -> Box<Self> {
        let entries = secret.data.into_iter().flatten();
        Box::new(Self {
            uid: secret.metadata.uid.unwrap_or_default(),
            version: secret.metadata.resource_version.unwrap_or_default(),
            entries: entries.map(|(key, value)| (key, Hidden::new(&value.0))).collect(),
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
    /// Only their names are known, which tells a missing Secret from one that lacks the label.
    pub unlabelled: HashSet<Name>,
    /// The names in the gateways' Secret, and the revision that gateways need to have read them.
    pub stored: (BTreeSet<String>, u64),
    pub cannot_store: bool,
}

/// A Secret's `resourceVersion`, from its version in an entry.
pub(super) fn resource_version(version: &str) -> &str {
    version.rsplit('/').next().unwrap_or_default()
}

impl Credentials {
    /// Gives each of these Apis its Secrets' versions, or breaks it. Older ones get room first.
    pub(super) fn bind<'a>(
        &self,
        oldest_first: impl Iterator<Item = &'a Name>,
        is_key_secret: impl Fn(&Name) -> bool,
        next: &mut Resolved,
    ) {
        let mut outcomes = Vec::new();
        let mut demands: HashMap<&str, Store> = HashMap::new();
        for name in oldest_first {
            let Some(api) = next.apis.get(name).filter(|api| !api.broken) else { continue };
            let outcome = self.read(api, &is_key_secret, &mut next.named_secrets);
            if let Some(outcome) = outcome.transpose() {
                let values = outcome.iter().flat_map(|(_, values)| values.clone());
                demands.entry(name.namespace()).or_default().extend(values);
                outcomes.push((name, outcome));
            }
        }
        let share = share(demands.values().map(|values| size(values.iter())).collect());
        let mut used: HashMap<&str, usize> = HashMap::new();
        for (name, outcome) in outcomes {
            let used = used.entry(name.namespace()).or_default();
            let placed = outcome.and_then(|(api, values)| {
                let more = size(values.iter().filter(|(id, _)| !next.store.contains_key(*id)));
                // Some dozens of versions fit in what a ConfigMap holds beyond an entry.
                if *used + more > share || api.secrets.len() > 64 && !Entry::Api(api.clone()).fits()
                {
                    return Err(Reason::TooLarge.because(format!(
                        "spec.backend.credentials: this namespace's credentials take more than its \
                         share, {} KiB; use fewer or smaller ones. Until then, calls get 503",
                        share / 1024
                    )));
                }
                *used += more;
                next.store.extend(values);
                Ok(api)
            });
            let api = placed.unwrap_or_else(|problem| {
                next.problems.insert(EntryId::Api(name.clone()), problem);
                broken(&next.apis[name])
            });
            next.apis.insert(name.clone(), api);
        }
    }

    /// The Api with its Secrets' versions, and the values that it needs. `None` if it needs none.
    fn read(
        &self,
        wanted: &ApiEntry,
        is_key_secret: impl Fn(&Name) -> bool,
        named: &mut HashSet<Name>,
    ) -> Result<Option<(Arc<ApiEntry>, Store)>, Readiness> {
        let find = |secret: &str| self.labelled.get(&wanted.name.sibling(secret));
        let value = |secret: &str, key: &str| find(secret)?.entries.get(key).cloned();
        let (mut api, mut values) = (None, Store::new());
        for to in wanted.destinations() {
            let credentials = &to.backend.credentials;
            let fault = |reason: Reason, field: &str, why: &str| {
                let field = to.field(&format!("credentials.{field}"));
                reason.because(format!("spec.{field}: {why}. Until then, calls get 503"))
            };
            for SecretEntry { field, secret, key, .. } in credentials.entries() {
                let name = wanted.name.sibling(secret);
                named.insert(name.clone());
                let label = format!("the label {CREDENTIAL_LABEL}=true");
                let Some(found) = find(secret) else {
                    let (reason, why) = match self.unlabelled.contains(&name)
                        || is_key_secret(&name)
                    {
                        true => (Reason::CredentialNotLabelled, format!("lacks {label}; add it")),
                        false => (
                            Reason::CredentialNotFound,
                            format!("does not exist; create it, with {label}"),
                        ),
                    };
                    return Err(fault(reason, &field, &format!("Secret {secret} {why}")));
                };
                let api: &mut ApiEntry = api.get_or_insert_with(|| wanted.clone());
                api.secrets.insert(secret.into(), format!("{}/{}", found.uid, found.version));
                values.extend(value(secret, key).map(|value| (api.stored_as(secret, key), value)));
            }
            credentials
                .resolve(value)
                .map_err(|why| fault(Reason::InvalidCredential, &why.field, &why.remedy))?;
            if let Some(secret) = credentials.client_certificate.as_ref().map(|of| &of.secret_name)
                && !find(secret).is_some_and(|found| found.has_certificate())
            {
                let why = format!(
                    "Secret {secret} needs a PEM certificate in tls.crt, and its own key in tls.key"
                );
                return Err(fault(Reason::InvalidCredential, "clientCertificate", &why));
            }
        }
        Ok(api.map(|api| (Arc::new(api), values)))
    }
}

fn size<'a>(values: impl Iterator<Item = (&'a String, &'a Hidden)>) -> usize {
    values.map(|(_, value)| OVERHEAD + value.reveal().len()).sum()
}

/// The largest share with which all fit. A namespace that needs less than an equal part is never cut.
fn share(mut demands: Vec<usize>) -> usize {
    demands.sort_unstable();
    let mut left = ROOM;
    for (served, demand) in demands.iter().enumerate() {
        let (demand, equal_part) = (SHARE.min(*demand), left / (demands.len() - served));
        if demand > equal_part {
            return equal_part;
        }
        left -= demand;
    }
    SHARE
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_largest_namespaces_are_cut_when_room_runs_out() {
        assert_eq!(share(vec![ROOM, 100, 100]), SHARE);
        assert_eq!(share([vec![ROOM; 8], vec![1024; 80]].concat()), (ROOM - 80 * 1024) / 8);
    }
}
