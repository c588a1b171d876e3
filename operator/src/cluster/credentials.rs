//! The Secret that gateways read backend credentials from. A value is written before the first root
//! ConfigMap that names the value, and is removed some seconds after the last such root.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use k8s_openapi::ByteString;
use k8s_openapi::api::core::v1::Secret;
use keygate_snapshot::request::{CREDENTIALS_SECRET, CredentialStore};
use kube::Api;
use kube::api::Patch;
use serde_json::{Map, json};
use tokio::time::Instant;

use super::api_server::{call, patch_params, post_params};
use super::election::Fence;
use crate::planner::{CallError, ENTRY_OVERHEAD};

/// A gateway may still be loading a root that is no longer the latest.
const REMOVAL_DELAY: Duration = Duration::from_secs(10);
/// Short, because a revocation may be waiting behind the write.
const DEADLINE: Duration = Duration::from_secs(2);
const RETRY: Duration = Duration::from_secs(3);
const CAPACITY: usize = 1024 * 1024;

type Names = BTreeSet<String>;

pub(super) struct CredentialsWrite {
    wanted: CredentialStore,
    /// The names of other values to keep if the Secret has them and they fit, the most needed
    /// first.
    kept: Vec<String>,
}

pub(super) struct StoredCredentials {
    pub names: Names,
    /// Whether the write added a wanted value that the Secret lacked.
    has_added: bool,
}

/// Decides when to write the Secret, and does no I/O.
pub(super) struct CredentialsTracker {
    stored: Names,
    /// The names of the values that the stored root may use. `drafted` has those of the latest
    /// draft.
    published: Names,
    drafted: Names,
    remove_at: BTreeMap<String, Instant>,
    /// The Secret may differ from what this operator last wrote.
    needs_check: bool,
    /// Set after a write has failed.
    retry_at: Option<Instant>,
}

impl CredentialsTracker {
    pub(super) fn new(published: Names) -> Self {
        let (stored, drafted, remove_at) = Default::default();
        Self { stored, published, drafted, remove_at, needs_check: true, retry_at: None }
    }

    pub(super) fn request_check(&mut self) {
        self.needs_check = true;
    }

    fn lacks(&self, wanted: &CredentialStore) -> bool {
        wanted.keys().any(|name| !self.stored.contains(name))
    }

    /// A failed write is retried with a new revision, because a new revision makes gateways read
    /// the Secret again.
    pub(super) fn needs_revision(&self, wanted: &CredentialStore, now: Instant) -> bool {
        self.retry_at.is_some_and(|at| at <= now) && self.lacks(wanted)
    }

    /// Returns the write, if any, that has to come before a new root.
    pub(super) fn before_root(
        &mut self,
        wanted: &CredentialStore,
        now: Instant,
    ) -> Option<CredentialsWrite> {
        self.drafted = wanted.keys().cloned().collect();
        let is_due = self.lacks(wanted) && self.retry_at.is_none_or(|at| at <= now);
        let write = is_due.then(|| self.write(wanted, now));
        // The root may be stored even if its write seems to fail.
        self.published.extend(self.drafted.clone());
        write
    }

    pub(super) fn root_is_stored(&mut self, now: Instant) {
        let unused = self.published.extract_if(.., |name| !self.drafted.contains(name));
        self.remove_at.extend(unused.map(|name| (name, now + REMOVAL_DELAY)));
    }

    /// Returns a write that repairs the Secret or removes unused values, if either is due.
    pub(super) fn maintenance_write(
        &mut self,
        wanted: &CredentialStore,
        now: Instant,
    ) -> Option<CredentialsWrite> {
        let is_due = self.needs_check || self.remove_at.values().any(|until| *until <= now);
        (is_due && self.retry_at.is_none_or(|at| at <= now)).then(|| self.write(wanted, now))
    }

    fn write(&mut self, wanted: &CredentialStore, now: Instant) -> CredentialsWrite {
        self.needs_check = false;
        self.remove_at.retain(|_, until| now < *until);
        let kept = self.published.iter().chain(self.remove_at.keys()).cloned().collect();
        CredentialsWrite { wanted: wanted.clone(), kept }
    }

    /// Records the result of a write. Returns whether a gateway may have read the Secret before a
    /// value was there.
    pub(super) fn finish(&mut self, written: Option<&StoredCredentials>, now: Instant) -> bool {
        let had_failed = self.retry_at.take().is_some();
        let Some(StoredCredentials { names, has_added }) = written else {
            (self.retry_at, self.needs_check) = (Some(now + RETRY), true);
            return false;
        };
        self.stored.clone_from(names);
        had_failed || *has_added
    }
}

/// Returns `None` if the write failed.
pub(super) async fn perform(
    secrets: &Api<Secret>,
    fence: &Fence,
    write: CredentialsWrite,
) -> Option<StoredCredentials> {
    let written = tokio::time::timeout(DEADLINE, store(secrets, fence, write)).await;
    let late = || CallError::Unavailable("the API server did not answer in time".into());
    let warn =
        |error: &CallError| tracing::warn!(%error, "cannot write Secret {CREDENTIALS_SECRET}");
    written.unwrap_or_else(|_| Err(late())).inspect_err(warn).ok()
}

async fn store(
    secrets: &Api<Secret>,
    fence: &Fence,
    write: CredentialsWrite,
) -> Result<StoredCredentials, CallError> {
    let Secret { metadata, data, .. } =
        call(secrets.get_opt(CREDENTIALS_SECRET)).await?.unwrap_or_default();
    let found = data.unwrap_or_default();
    let mut next: BTreeMap<_, _> = write
        .wanted
        .into_iter()
        .map(|(name, value)| (name, ByteString(value.reveal().into())))
        .collect();
    let has_added = next.keys().any(|name| !found.contains_key(name));
    let mut bytes: usize = next.values().map(|value| ENTRY_OVERHEAD + value.0.len()).sum();
    for (name, value) in write.kept.iter().filter_map(|name| found.get_key_value(name)) {
        if !next.contains_key(name) && bytes + ENTRY_OVERHEAD + value.0.len() <= CAPACITY {
            bytes += ENTRY_OVERHEAD + value.0.len();
            next.insert(name.clone(), value.clone());
        }
    }
    let names = found.keys().chain(next.keys()).filter(|name| found.get(*name) != next.get(*name));
    let changes: Map<_, _> = names.map(|name| (name.clone(), json!(next.get(name)))).collect();
    fence.check()?;
    let written = match metadata.resource_version {
        _ if changes.is_empty() => Ok(()),
        Some(version) => {
            let body =
                Patch::Merge(json!({"metadata": {"resourceVersion": version}, "data": changes}));
            call(secrets.patch_metadata(CREDENTIALS_SECRET, &patch_params(), &body)).await.map(drop)
        }
        None => {
            let mut secret = Secret { data: Some(next.clone()), ..Secret::default() };
            secret.metadata.name = Some(CREDENTIALS_SECRET.into());
            secret.metadata.labels =
                Some([("app.kubernetes.io/managed-by".into(), "keygate".into())].into());
            call(secrets.create(&post_params(), &secret)).await.map(drop)
        }
    };
    written.map_err(|error| error.redacted(next.values().chain(found.values())))?;
    Ok(StoredCredentials { names: next.into_keys().collect(), has_added })
}
