//! Decides when to publish a revision and which ConfigMaps to write, including those that someone
//! else has changed or deleted. It does no I/O.
//!
//! A snapshot is stored as a root ConfigMap and the shards that the root names. A grant is a change
//! that only gives access; a revocation is a change that can take access away.

use std::collections::{HashMap, HashSet, VecDeque};
use std::time::Duration;

use keygate_snapshot::current::Entry;
use keygate_snapshot::{CONFIG_MAP, Part, Root, ShardId};
use kube::api::ObjectMeta;
use tokio::time::Instant;

use super::budget::WriteBudget;
use super::credentials::CredentialsTracker;
use super::earlier_policies;
use super::storage::{ConfigMapJob, ConfigMapResult, StoreJob, StoreResult, StoredConfigMap};
use crate::Metrics;
use crate::planner::{CallError, Planner};

/// A batch of grants is kept small, since a revocation may have to wait behind the batch.
const BATCH_BYTES: usize = 128 * 1024;
/// Revocations of up to this size do not wait for the budget to recover from a large write.
const SMALL_BYTES: usize = 256 * 1024;
/// A larger change is published in slices, since a revocation waits behind each write.
const LARGE_BYTES: usize = 1024 * 1024;
const SLICE_BYTES: usize = 512 * 1024;
/// A repair of up to this many shards, as after one failed slice, holds up no revocation.
const SMALL_REPAIR: usize = 32;
/// Grants that have waited this long are published with the next revocation, even if revocations
/// use the whole write budget.
const MAX_GRANT_WAIT: Duration = Duration::from_secs(5);
/// A gateway may still be fetching a shard that the latest root does not name.
const REMOVAL_DELAY: Duration = Duration::from_secs(5);
const RETRY: Duration = Duration::from_millis(500);

/// The snapshot that another operator has published. A standby parses each shard on arrival, so
/// that it can take over sooner.
#[derive(Default)]
pub(super) struct PublishedSnapshot {
    root: Option<StoredConfigMap>,
    /// `None` for a damaged shard.
    shards: HashMap<ShardId, Option<Vec<Entry>>>,
}

impl PublishedSnapshot {
    pub(super) fn observe(&mut self, name: &str, found: Option<StoredConfigMap>) {
        match (ShardId::from_config_map(name), found) {
            (None, found) if name == CONFIG_MAP => self.root = found,
            (None, _) => {}
            (Some(id), None) => drop(self.shards.remove(&id)),
            (Some(id), Some(shard)) => {
                let entries = Part::parse_shard(id, &shard.text).map(|part| part.iter().collect());
                self.shards.insert(id, entries.ok());
            }
        }
    }
}

/// Which of the waiting changes a revision takes.
#[derive(Clone, Copy, PartialEq)]
enum Draft {
    /// All urgent changes, and some grants.
    Whole,
    /// The next part of a large change.
    Slice,
    /// The latest revocation alone.
    Ahead,
}

pub(super) struct Publisher {
    /// The metadata of the stored root. It has no `resourceVersion` if no root is stored.
    root_metadata: ObjectMeta,
    /// The hashes of the roots that this operator wrote or tried to write, starting with the last
    /// root that the watch has shown.
    own_roots: VecDeque<ShardId>,
    /// The shards that the latest draft names.
    wanted: HashSet<ShardId>,
    /// The shards that are stored undamaged, or are being written.
    intact: HashSet<ShardId>,
    writing: Vec<ShardId>,
    unused_since: HashMap<ShardId, Instant>,
    /// The stored snapshot differs from the latest draft.
    outdated: bool,
    /// The ledger started without some entries that gateways have, so the first revision must hold
    /// every waiting change.
    incomplete: bool,
    overtaken: bool,
    /// One pass of slices has ended with much still waiting.
    is_second_pass: bool,
    pub credentials: CredentialsTracker,
    budget: WriteBudget,
    last_grants: Instant,
    retry_at: Instant,
    metrics: Metrics,
}

impl Publisher {
    /// Loads the readable parts of the last published snapshot into the planner.
    pub(super) fn resume(
        PublishedSnapshot { root: stored_root, shards }: PublishedSnapshot,
        planner: &mut Planner,
        metrics: Metrics,
        now: Instant,
    ) -> Self {
        let root = stored_root.as_ref().and_then(|root| {
            Root::parse(&root.text)
                .inspect_err(|error| tracing::warn!(%error, "replacing {CONFIG_MAP}"))
                .ok()
        });
        let mut entries: Vec<Entry> = root.iter().flat_map(|root| root.inline.iter()).collect();
        let mut incomplete = root.is_none();
        for id in root.iter().flat_map(|root| &root.shards) {
            match shards.get(id) {
                Some(Some(shard)) => entries.extend(shard.iter().cloned()),
                _ => incomplete = true,
            }
        }
        let credentials =
            CredentialsTracker::new(entries.iter().flat_map(Entry::stored_names).collect());
        planner.resume(root.map_or(0, |root| root.revision), entries);
        planner.global_policies.earlier =
            stored_root.as_ref().and_then(|r| earlier_policies::read(&r.metadata));
        let latest = planner.ledger().publication();
        metrics.revision.set(latest.revision as i64);
        metrics.shards.set(latest.shards.len() as i64);
        let mut publisher = Self {
            own_roots: stored_root.iter().map(|root| ShardId::of(&root.text)).collect(),
            outdated: stored_root.as_ref().is_none_or(|root| root.text != latest.root),
            root_metadata: stored_root.map(|root| root.metadata).unwrap_or_default(),
            wanted: latest.shards.into_iter().collect(),
            intact: HashSet::new(),
            writing: Vec::new(),
            unused_since: HashMap::new(),
            incomplete,
            overtaken: false,
            is_second_pass: false,
            credentials,
            budget: WriteBudget::new(now),
            last_grants: now,
            retry_at: now,
            metrics,
        };
        for (id, entries) in shards {
            publisher.observe_shard(id, Some(entries.is_some()), now);
        }
        publisher
    }

    /// Whether someone else has published a later revision, so that this operator's view may be
    /// stale.
    pub(super) fn is_overtaken(&self) -> bool {
        self.overtaken
    }

    pub(super) fn observe(
        &mut self,
        name: &str,
        found: Option<StoredConfigMap>,
        planner: &Planner,
        now: Instant,
    ) {
        if name == CONFIG_MAP {
            return self.observe_root(found.as_ref(), planner);
        }
        if let Some(id) = ShardId::from_config_map(name) {
            self.observe_shard(id, found.map(|shard| ShardId::of(&shard.text) == id), now);
        }
    }

    /// `is_intact` is `None` for a deleted shard.
    fn observe_shard(&mut self, id: ShardId, is_intact: Option<bool>, now: Instant) {
        if is_intact == Some(true) {
            // For an unwanted shard the event may be stale: this operator may have deleted the
            // shard since.
            self.intact.extend(self.wanted.get(&id));
        } else {
            self.intact.remove(&id);
            self.outdated |= self.wanted.contains(&id);
        }
        if is_intact.is_some() && !self.wanted.contains(&id) {
            self.unused_since.entry(id).or_insert(now);
        }
    }

    fn observe_root(&mut self, found: Option<&StoredConfigMap>, planner: &Planner) {
        let content = found.map(|root| ShardId::of(&root.text));
        if let Some(at) = self.own_roots.iter().position(|own| Some(*own) == content) {
            return drop(self.own_roots.drain(..at));
        }
        let root = found.and_then(|root| Root::parse(&root.text).ok());
        self.overtaken |= root.is_some_and(|root| root.revision > planner.ledger().revision());
        self.outdated = true;
    }

    /// Returns the next job. With no job due, `Err` has the time to ask again, or `None` if only a
    /// change can bring a job.
    pub(super) fn next(
        &mut self,
        planner: &mut Planner,
        highest_lease: u64,
        now: Instant,
    ) -> Result<StoreJob, Option<Instant>> {
        let (ledger, values) = (planner.ledger(), planner.credentials());
        self.outdated |= self.credentials.needs_revision(values, now);
        let is_urgent =
            self.outdated || ledger.has_urgent_changes() || highest_lease > ledger.revision();
        let due = self.next_draft(planner, is_urgent, now);
        let due = due.map(|(due, draft)| (due.max(self.retry_at), draft));
        let is_due = due.is_some_and(|(due, _)| due <= now);
        if !(is_due && is_urgent) {
            let unused = self.unused_since.extract_if(|_, since| *since + REMOVAL_DELAY <= now);
            let unused: Vec<_> = unused.map(|(id, _)| id).take(16).collect();
            let credentials =
                if is_urgent { None } else { self.credentials.maintenance_write(values, now) };
            if !unused.is_empty() || credentials.is_some() {
                unused.iter().for_each(|id| _ = self.intact.remove(id));
                return Ok(StoreJob { credentials, maps: ConfigMapJob::Remove(unused) });
            }
        }
        let Some((_, draft)) = due.filter(|_| is_due) else { return Err(due.map(|(due, _)| due)) };
        // Each attempt gets a new revision number, since an attempt that seemed to fail may have
        // succeeded.
        let revision = ledger.revision().max(highest_lease).saturating_add(1);
        let is_whole = match draft {
            Draft::Whole => true,
            Draft::Ahead => {
                planner.draft_ahead(revision);
                false
            }
            // All else goes with the last slice. If that is much, it first gets one pass of its own.
            Draft::Slice => {
                planner.draft_slice(revision, SLICE_BYTES);
                !planner.ledger().is_slicing()
                    && (planner.ledger().urgent_changes_fit(LARGE_BYTES)
                        || std::mem::replace(&mut self.is_second_pass, true))
            }
        };
        if !is_whole {
            return Ok(StoreJob { credentials: None, maps: self.publish(planner, draft, now) });
        }
        self.is_second_pass = false;
        let allowance = if std::mem::take(&mut self.incomplete) {
            usize::MAX
        } else if is_urgent && now < self.last_grants + MAX_GRANT_WAIT {
            0
        } else if is_urgent {
            1
        } else {
            BATCH_BYTES
        };
        if allowance > 0 {
            self.last_grants = now;
        }
        planner.draft(revision, allowance);
        let credentials = self.credentials.before_root(planner.credentials(), now);
        Ok(StoreJob { credentials, maps: self.publish(planner, draft, now) })
    }

    /// When the budget allows the next revision, and what that revision takes.
    fn next_draft(
        &self,
        planner: &Planner,
        is_urgent: bool,
        now: Instant,
    ) -> Option<(Instant, Draft)> {
        let (ledger, budget) = (planner.ledger(), &self.budget);
        let needs_large_repair =
            self.outdated && self.wanted.difference(&self.intact).count() > SMALL_REPAIR;
        let is_sound = !needs_large_repair && !self.incomplete;
        let ahead = (is_sound && ledger.can_draft_ahead())
            .then(|| (budget.next_small_revocation_time(), Draft::Ahead));
        let (due, draft) = match ledger.waiting_changes() {
            _ if self.incomplete && planner.is_fetching_keys() => return None,
            _ if planner.is_mid_change() => return ahead,
            0 if !is_urgent => return None,
            _ if !is_urgent => (budget.next_grant_time(), Draft::Whole),
            _ if !is_sound => (budget.next_revocation_time(), Draft::Whole),
            _ if ledger.is_slicing() => (now, Draft::Slice),
            _ if ledger.urgent_changes_fit(SMALL_BYTES) => {
                return Some((budget.next_small_revocation_time(), Draft::Whole));
            }
            _ if ledger.urgent_changes_fit(LARGE_BYTES) => {
                (budget.next_revocation_time(), Draft::Whole)
            }
            _ => (budget.next_revocation_time(), Draft::Slice),
        };
        ahead.filter(|_| now < due).or(Some((due, draft)))
    }

    fn publish(&mut self, planner: &Planner, draft: Draft, now: Instant) -> ConfigMapJob {
        let ledger = planner.ledger();
        let latest = ledger.publication();
        let wanted: HashSet<_> = latest.shards.into_iter().collect();
        self.unused_since.retain(|id, _| !wanted.contains(id));
        self.unused_since.extend(self.wanted.difference(&wanted).map(|id| (*id, now)));
        let missing = wanted.difference(&self.intact);
        let shards: Vec<_> = missing.filter_map(|id| Some((*id, ledger.shard(*id)?))).collect();
        self.intact.extend(&wanted);
        self.writing = shards.iter().map(|(id, _)| *id).collect();
        self.wanted = wanted;
        self.outdated = false;
        self.own_roots.push_back(ShardId::of(&latest.root));

        let bytes = latest.root.len() + shards.iter().map(|(_, text)| text.len()).sum::<usize>();
        match draft {
            Draft::Slice => self.budget.spend_on_slice(bytes, now),
            Draft::Whole | Draft::Ahead => self.budget.spend(bytes, now),
        }
        self.metrics.published_bytes.inc_by(bytes as u64);
        ConfigMapJob::Publish {
            shards,
            root: latest.root,
            replaces: Box::new(earlier_policies::write(
                self.root_metadata.clone(),
                planner.global_policies.earlier.as_deref(),
            )),
        }
    }

    pub(super) fn finish(&mut self, done: StoreResult, planner: &mut Planner, now: Instant) {
        if let Some(stored) = done.credentials {
            if stored.is_none() {
                self.metrics.count_write("secret", false);
            }
            // Gateways read the Secret again only for a new root, so a root has to follow the
            // write.
            let needs_reread = self.credentials.finish(stored.as_ref(), now);
            let needs_root = needs_reread && matches!(done.maps, ConfigMapResult::Removed { .. });
            self.outdated |= needs_root;
            let read_by = needs_reread.then(|| planner.ledger().revision() + u64::from(needs_root));
            planner.observe_stored(stored.map(|stored| stored.names), read_by);
        }
        match done.maps {
            ConfigMapResult::Removed { left } => {
                self.unused_since.extend(left.into_iter().map(|id| (id, now)))
            }
            ConfigMapResult::Published(metadata) => {
                self.root_metadata = metadata;
                self.credentials.root_is_stored(now);
                self.metrics.count_write("configmap", true);
                self.metrics.revision.set(planner.ledger().revision() as i64);
                self.metrics.shards.set(self.wanted.len() as i64);
                tracing::debug!(revision = planner.ledger().revision(), "published");
                planner.observe_publishing(None);
            }
            ConfigMapResult::Failed(error, root) => {
                self.metrics.count_write("configmap", false);
                self.outdated = true;
                self.writing.iter().for_each(|id| _ = self.intact.remove(id));
                let before = self.root_metadata.resource_version.clone();
                if let Some(root) = root {
                    let is_ours =
                        |root: &StoredConfigMap| self.own_roots.contains(&ShardId::of(&root.text));
                    if !root.as_ref().is_some_and(is_ours) {
                        self.observe_root(root.as_ref(), planner);
                    }
                    self.root_metadata = root.map(|root| root.metadata).unwrap_or_default();
                }
                if error != CallError::Outdated || self.root_metadata.resource_version == before {
                    tracing::warn!(error = %error, "cannot publish");
                    self.retry_at = now + RETRY;
                    planner.observe_publishing(Some(error.to_string()));
                }
            }
        }
    }
}

#[cfg(test)]
mod tests;
