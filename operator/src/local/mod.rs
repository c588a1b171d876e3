//! Runs the planner with no cluster. Manifests in memory take the place of the API server.

mod accounts;
mod object;

use std::borrow::Borrow;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use jiff::Timestamp;
use k8s_openapi::ByteString;
use k8s_openapi::api::core::v1::Secret;
use keygate_crds::v1alpha1::{ApiDocument, ApiDocumentSpec};
use keygate_crds::{Keys, Progress, name_of};
use keygate_snapshot::current::Entry;
use keygate_snapshot::request::{CREDENTIAL_LABEL, CredentialStore, SecretBytes};
use keygate_snapshot::{Catalog, Key, Name, Part, Snapshot};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use self::accounts::Accounts;
use self::object::{StoredObject, pack};
use crate::documents::{self, Documents};
use crate::planner::{
    Change, CredentialSecret, Labels, ObjectId, Planner, SecretView, SecretWrite, Task,
};
use crate::{Kind, Settings};

/// A task holds a whole Secret or status, so few are queued at a time.
const TASKS_AT_ONCE: usize = 256;

pub struct LocalPlanner {
    planner: Planner,
    namespace: String,
    objects: BTreeMap<ObjectId, StoredObject>,
    namespaces: BTreeSet<String>,
    /// Secrets from the manifests.
    manifest_secrets: BTreeMap<Name, Secret>,
    /// Secrets that the planner wrote. They outlive their Subscriptions, since a file that is
    /// being saved can be empty for a moment.
    key_secrets: BTreeMap<Name, Secret>,
    /// Those of an earlier run, until their Subscriptions are applied.
    histories: BTreeMap<Name, Value>,
    accounts: Accounts,
    is_only_checking: bool,
    documents: Documents,
    /// The spec that each document was parsed from.
    document_specs: BTreeMap<Name, ApiDocumentSpec>,
    version: i64,
}

/// The state that a later run needs so that keys, routes and places stay with their holders. It
/// contains the keys in plain text.
#[derive(Default, PartialEq, Serialize, Deserialize)]
pub struct SavedState {
    secrets: Vec<Secret>,
    entries: Vec<Entry>,
    /// The parts of a Subscription's status that its history goes on from.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    histories: BTreeMap<Name, Value>,
}

/// A manifest's spec, and the annotations that say who has changed it.
type Manifest = (ObjectId, Box<str>, Option<Box<str>>);

/// An object, with the status that the operator would give it.
#[non_exhaustive]
pub struct Report<'a> {
    pub kind: Kind,
    pub name: &'a Name,
    pub object: &'a Value,
    pub progress: Progress,
}

impl LocalPlanner {
    pub fn new(mut settings: Settings, saved: SavedState) -> Self {
        settings.qualify_services = false;
        let namespace = settings.namespace.clone();
        let mut planner = Planner::new(settings, Box::new(crate::random::random_bytes));
        planner.resume(0, saved.entries);
        let mut local = Self {
            planner,
            namespace,
            objects: BTreeMap::new(),
            namespaces: BTreeSet::new(),
            manifest_secrets: BTreeMap::new(),
            key_secrets: BTreeMap::new(),
            histories: saved.histories,
            accounts: Accounts::default(),
            is_only_checking: false,
            documents: Documents::default(),
            document_specs: BTreeMap::new(),
            version: 0,
        };
        for secret in saved.secrets {
            local.store_secret(name_of(&secret), Some(secret));
        }
        local
    }

    /// For one look at some manifests. To save memory, it keeps no key Secret, and no status of an
    /// Active Subscription.
    #[doc(hidden)]
    pub fn for_checking(settings: Settings) -> Self {
        let mut local =
            Self { is_only_checking: true, ..Self::new(settings, SavedState::default()) };
        local.set_federated_token(b"unused");
        local
    }

    /// The token that stands in for every ServiceAccount's, from the next [`apply`](Self::apply).
    #[doc(hidden)]
    pub fn set_federated_token(&mut self, token: &[u8]) {
        self.accounts.set_token(SecretBytes::new(token));
    }

    /// Replaces the global policies with those of `settings`. The namespace settings do not change.
    pub fn configure(&mut self, settings: Settings) {
        self.planner.set_global_policies(settings.global_policies);
    }

    /// Replaces all objects with `manifests`. Each manifest must name its namespace, and earlier
    /// manifests count as older objects.
    pub fn apply(&mut self, manifests: &[Value], now: Timestamp) {
        self.apply_each(manifests, now);
    }

    /// Like [`apply`](Self::apply), for manifests that are made one at a time.
    #[doc(hidden)]
    pub fn apply_each(
        &mut self,
        manifests: impl IntoIterator<Item: Borrow<Value>>,
        now: Timestamp,
    ) {
        let all_access = json!(crate::cluster::all_access(&self.namespace));
        let (mut objects, mut secrets, mut documents) = (Vec::new(), BTreeMap::new(), Vec::new());
        let mut namespaces: BTreeMap<String, Labels> = BTreeMap::new();
        let mut accounts = BTreeMap::new();
        let mut add = |manifest: &Value| {
            let text =
                |pointer| manifest.pointer(pointer).and_then(Value::as_str).unwrap_or_default();
            let name = Name::new(text("/metadata/namespace"), text("/metadata/name"));
            if let Some(kind) = Kind::ALL.into_iter().find(|kind| kind.as_str() == text("/kind")) {
                namespaces.entry(name.namespace().into()).or_default();
                let annotations = Some(&manifest["metadata"]["annotations"]).filter(|own| {
                    own.is_object() && !self.is_only_checking && kind >= Kind::Subscription
                });
                objects.push((
                    ObjectId { kind, name },
                    pack(&manifest["spec"]),
                    annotations.map(pack),
                ));
            } else if text("/kind") == "Namespace" {
                let labels = Labels::deserialize(&manifest["metadata"]["labels"]);
                namespaces.insert(name.name().into(), labels.unwrap_or_default());
            } else if text("/kind") == "ServiceAccount" {
                accounts.insert(name, manifest["metadata"]["labels"][CREDENTIAL_LABEL] == "true");
            } else if text("/kind") == "ApiDocument" {
                documents.extend(ApiDocument::deserialize(manifest));
            } else if let Ok(secret) = Secret::deserialize(manifest) {
                secrets.insert(name, normalise_secret(secret));
            }
        };
        manifests.into_iter().for_each(|manifest| add(manifest.borrow()));
        add(&all_access);
        self.apply_namespaces(namespaces);
        self.apply_objects(objects);
        self.apply_secrets(secrets);
        self.apply_documents(documents);
        self.accounts.apply(accounts, &mut self.planner, now);
        self.planner.plan_up_to(TASKS_AT_ONCE, now);
        self.planner
            .observe_stored(Some(self.planner.credentials().keys().cloned().collect()), None);
        self.settle(now);
    }

    /// Does all the work that is due at `now`, as if one gateway enforced each revision at once.
    pub fn settle(&mut self, now: Timestamp) {
        loop {
            self.planner.plan_up_to(TASKS_AT_ONCE, now);
            let mut idle = true;
            while let Some((id, task)) = self.planner.next_task(false) {
                let found = self.perform(task);
                self.planner.finish(id, Ok(found), now);
                idle = false;
            }
            let revision = self.planner.ledger().revision();
            idle &= !self.planner.is_mid_change();
            if idle && (revision == 0 || self.planner.ledger().waiting_changes() > 0) {
                self.planner.draft(revision + 1, usize::MAX);
                self.planner.observe_gateways(Some(revision + 1));
            } else if idle && !self.planner.has_backlog() {
                return;
            }
        }
    }

    /// When [`settle`](Self::settle) next has work to do, such as a rotation.
    pub fn next_alarm(&self) -> Option<Timestamp> {
        self.planner.next_alarm()
    }

    pub fn snapshot(&self) -> Snapshot {
        let ledger = self.planner.ledger();
        Snapshot::new(ledger.revision(), vec![Arc::new(Part::new(ledger.entries().cloned()))], None)
    }

    /// The snapshot's Apis and Products, without its keys.
    #[doc(hidden)]
    pub fn catalog(&self) -> Arc<Catalog> {
        let entries = self.planner.ledger().entries();
        let entries = entries.filter(|entry| !matches!(entry, Entry::Subscription(_))).cloned();
        Snapshot::new(0, vec![Arc::new(Part::new(entries))], None).catalog().clone()
    }

    /// The values of the backend credentials that the snapshot names.
    #[doc(hidden)]
    pub fn credentials(&self) -> CredentialStore {
        self.planner.credentials().clone()
    }

    pub fn reports(&self) -> impl Iterator<Item = Report<'_>> {
        self.objects.iter().map(|(id, object)| Report {
            kind: id.kind,
            name: &id.name,
            object: object.as_value(),
            progress: Progress::deserialize(&object.as_value()["status"]).unwrap_or_default(),
        })
    }

    /// Each object's status. Unlike [`reports`](Self::reports), this leaves nothing in memory.
    #[doc(hidden)]
    pub fn statuses(&self) -> impl Iterator<Item = (Kind, &Name, Value)> {
        self.objects.iter().map(|(id, object)| (id.kind, &id.name, object.status()))
    }

    /// Each ApiDocument, with the conditions that the operator would give it.
    pub fn documents(&self) -> impl Iterator<Item = (&Name, Progress)> {
        let statuses = self.documents.statuses(Timestamp::UNIX_EPOCH).into_iter();
        statuses.map(|(name, status)| (name, status.progress))
    }

    /// `primaryKey`, `secondaryKey` or `currentKey` from a Subscription's Secret.
    pub fn key(&self, subscription: &Name, entry: &str) -> Option<Key> {
        let id = ObjectId { kind: Kind::Subscription, name: subscription.clone() };
        let secret = subscription.sibling(self.objects.get(&id)?.status()["secretName"].as_str()?);
        Key::parse(&self.key_secrets.get(&secret)?.data.as_ref()?.get(entry)?.0)
    }

    /// A key Secret, as the operator would have written it.
    pub fn secret(&self, name: &Name) -> Option<&Secret> {
        self.key_secrets.get(name)
    }

    /// For a Subscription that is deleted on purpose, so that a new one with its name gets new keys.
    #[doc(hidden)]
    pub fn forget_keys(&mut self, subscription: &Name) {
        let is_its = |(name, secret): &(&Name, &Secret)| {
            SecretView::read(name, (*secret).clone()).subscription.as_ref() == Some(subscription)
        };
        let secrets = self.key_secrets.range(Name::all_in(subscription.namespace())).filter(is_its);
        for name in Vec::from_iter(secrets.map(|(name, _)| name.clone())) {
            self.store_secret(name, None);
        }
    }

    pub fn saved(&self) -> SavedState {
        let entries = self.planner.ledger().entries().cloned().collect();
        let mut secrets: Vec<_> = self.key_secrets.values().cloned().collect();
        secrets.iter_mut().for_each(|secret| secret.metadata.resource_version = None);
        // With no earlier state, a Subscription that has an Approval would seem just approved.
        let has_approvals = self.objects.keys().any(|id| id.kind == Kind::Approval);
        let histories = self.statuses().filter(|(kind, _, status)| {
            *kind == Kind::Subscription && (has_approvals || status["history"].is_array())
        });
        let histories = histories.map(|(_, name, mut status)| {
            let kept = ["history", "state", "scope"].map(|field| (field, status[field].take()));
            (name.clone(), kept.into_iter().filter(|(_, value)| !value.is_null()).collect())
        });
        SavedState { secrets, entries, histories: histories.collect() }
    }

    fn apply_namespaces(&mut self, namespaces: BTreeMap<String, Labels>) {
        let before = std::mem::replace(&mut self.namespaces, namespaces.keys().cloned().collect());
        for gone in before.difference(&self.namespaces) {
            self.planner.observe(Change::Namespace(gone.clone(), None));
        }
        for (name, mut labels) in namespaces {
            labels.insert("kubernetes.io/metadata.name".into(), name.clone());
            self.planner.observe(Change::Namespace(name, Some(labels)));
        }
    }

    fn apply_objects(&mut self, objects: Vec<Manifest>) {
        let mut before = std::mem::take(&mut self.objects);
        for (id, spec, annotations) in objects {
            if self.objects.contains_key(&id) {
                continue;
            }
            self.version += 1;
            let object = match before.remove(&id) {
                Some(object) if !object.has_spec(&spec) => object.with_spec(spec, self.version),
                Some(object) if !object.has_annotations(annotations.as_deref()) => object,
                Some(object) => {
                    self.objects.insert(id, object);
                    continue;
                }
                None => {
                    let object = StoredObject::new(spec, self.version);
                    let earlier =
                        (id.kind == Kind::Subscription).then(|| self.histories.remove(&id.name));
                    earlier.flatten().iter().fold(object, StoredObject::with_status)
                }
            };
            self.store_object(id, object.with_annotations(annotations));
        }
        for ObjectId { kind, name } in before.into_keys() {
            self.planner.observe(Change::resource(kind, name, None));
        }
    }

    fn apply_secrets(&mut self, secrets: BTreeMap<Name, Secret>) {
        let before = std::mem::replace(&mut self.manifest_secrets, secrets);
        for name in before.keys().chain(self.manifest_secrets.keys()) {
            if before.get(name) != self.manifest_secrets.get(name) {
                self.version += 1;
                let mut secret = self.manifest_secrets.get(name).cloned();
                let lacks_credential_label =
                    secret.take_if(|s| s.metadata.labels.is_none()).is_some();
                let secret = secret.map(|mut secret| {
                    secret.metadata.resource_version = Some(self.version.to_string());
                    CredentialSecret::read(secret)
                });
                self.planner.observe(Change::Credential(name.clone(), secret));
                self.planner
                    .observe(Change::OtherSecret { name: name.clone(), lacks_credential_label });
            }
        }
        // A deleted Subscription's Secret is removed when another object needs the Secret's name.
        let subscriptions = self.objects.iter().filter(|(id, _)| id.kind == Kind::Subscription);
        let wanted = subscriptions.map(|(id, object)| {
            Keys::deserialize(&object.spec()["keys"]).unwrap_or_default().secret(&id.name)
        });
        for name in wanted.chain(self.manifest_secrets.keys().cloned()).collect::<Vec<_>>() {
            let secret =
                self.key_secrets.get(&name).map(|secret| SecretView::read(&name, secret.clone()));
            let owner = secret.and_then(|secret| secret.subscription);
            let owner = owner.map(|name| ObjectId { kind: Kind::Subscription, name });
            if owner.is_some_and(|owner| !self.objects.contains_key(&owner)) {
                self.store_secret(name, None);
            }
        }
    }

    fn apply_documents(&mut self, found: Vec<ApiDocument>) {
        let (before, specs) =
            (std::mem::take(&mut self.documents), std::mem::take(&mut self.document_specs));
        let apis = self.objects.keys().filter(|id| id.kind == Kind::Api);
        self.documents.apis = apis.map(|id| id.name.clone()).collect();
        for document in found {
            let name = name_of(&document);
            let known = before.all.get(&name).filter(|_| specs.get(&name) == Some(&document.spec));
            let parsed = known
                .map_or_else(|| documents::count_operations(&document.spec), |k| k.parsed.clone());
            self.document_specs.insert(name, document.spec.clone());
            self.documents.observe(document, parsed);
        }
    }

    fn perform(&mut self, task: Task) -> Option<Box<SecretView>> {
        match task {
            Task::FetchSecret(name) => {
                return self
                    .manifest_secrets
                    .get(&name)
                    .map(|secret| SecretView::read(&name, secret.clone()));
            }
            // A patch from the planner holds the whole Secret, and only the planner writes these
            // Secrets.
            Task::WriteSecret { name, write, .. } => match write {
                SecretWrite::Create(secret) => self.store_secret(name, Some(*secret)),
                SecretWrite::Patch(patch) => self.store_secret(name, without_nulls(patch)),
                SecretWrite::Delete { .. } => self.store_secret(name, None),
            },
            Task::WriteStatus { object_ref, status, .. } => {
                let object = self.objects.remove(&object_ref.id)?;
                let (id, status) = (object_ref.id, json!(status));
                self.store_object(id.clone(), object.with_status(&status));
                if self.is_only_checking && status["conditions"][0]["reason"] == "Active" {
                    self.objects.get_mut(&id)?.forget_status();
                }
            }
        }
        None
    }

    fn store_object(&mut self, id: ObjectId, object: StoredObject) {
        let read = serde_json::from_value(object.to_value()).ok();
        self.planner.observe(Change::resource(id.kind, id.name.clone(), read));
        self.objects.insert(id, object);
    }

    fn store_secret(&mut self, name: Name, secret: Option<Secret>) {
        self.key_secrets.remove(&name);
        let view = secret.map(|mut secret| {
            self.version += 1;
            secret.metadata.resource_version = Some(self.version.to_string());
            if !self.is_only_checking {
                self.key_secrets.insert(name.clone(), secret.clone());
            }
            SecretView::read(&name, secret)
        });
        self.planner.observe(Change::ManagedSecret(name, view));
    }
}

/// Moves `stringData` into `data`, as the API server does. Every label but the credential label is
/// dropped, so that a Secret from a manifest never counts as managed.
fn normalise_secret(mut secret: Secret) -> Secret {
    let text = secret.string_data.take().into_iter().flatten();
    let bytes = text.map(|(name, text)| (name, ByteString(text.into_bytes())));
    secret.data.get_or_insert_default().extend(bytes);
    let mut labels = secret.metadata.labels.take().unwrap_or_default();
    labels.retain(|name, value| name == CREDENTIAL_LABEL && value == "true");
    secret.metadata.labels = Some(labels).filter(|labels| !labels.is_empty());
    secret.metadata.annotations = None;
    secret
}

fn without_nulls(mut patch: Value) -> Option<Secret> {
    for field in ["labels", "annotations"] {
        patch["metadata"][field].as_object_mut()?.retain(|_, value| !value.is_null());
    }
    serde_json::from_value(patch).ok()
}
