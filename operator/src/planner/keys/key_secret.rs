//! How keys and their history are stored in a Secret.

use std::collections::BTreeMap;

use k8s_openapi::ByteString;
use k8s_openapi::api::core::v1::Secret;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::{ObjectMeta, OwnerReference};
use keygate_crds::SecretTemplate;
use keygate_snapshot::{Key, KeyDigest, KeySlot, Name};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::rotation::{KeyHistory, KeyPair, OptionalKeys};
use crate::planner::{Kind, Labels, ObjectRef};

/// Lets the operator watch its own Secrets in full, and other Secrets by name only.
pub(crate) const MANAGED_LABEL: &str = "keygate.dev/managed";
/// The annotation that names the Secret's Subscription. It survives a restore, which strips owner
/// references.
const SUBSCRIPTION_ANNOTATION: &str = "keygate.dev/subscription";
const RECORD_ANNOTATION: &str = "keygate.dev/record";
const CURRENT_KEY: &str = "currentKey";

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
struct KeyRecord {
    /// The Secret's own name. In a copy that someone made, this differs from the copy's name.
    secret: Box<str>,
    #[serde(flatten)]
    history: KeyHistory,
    /// The labels (and below, the annotations) that came from `secretTemplate`, which the operator
    /// may therefore remove.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    labels: Vec<String>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    annotations: Vec<String>,
}

/// The parts of a Secret that the planner keeps: at most three keys, whatever else the Secret
/// holds.
pub(crate) struct SecretView {
    pub(in crate::planner) version: Box<str>,
    pub(in crate::planner) deleting: bool,
    pub(in crate::planner) labelled: bool,
    /// The Subscription that the `keygate.dev/subscription` annotation names.
    pub(crate) subscription: Option<Name>,
    pub(in crate::planner) keys: OptionalKeys,
    /// A slot whose entry exists but is not a valid key.
    pub(in crate::planner) malformed: Option<KeySlot>,
    current: [bool; 2],
    owner_uid: Option<Box<str>>,
    history: Option<KeyHistory>,
    /// Boxed, because few Secrets have other owners or a template.
    extras: Option<Box<ExtraMetadata>>,
}

#[derive(Default, Clone, PartialEq)]
struct ExtraMetadata {
    other_owners: Vec<OwnerReference>,
    template: SecretTemplate,
}

impl SecretView {
    pub(crate) fn read(name: &Name, Secret { metadata, data, .. }: Secret) -> Box<Self> {
        let (labels, annotations) =
            (metadata.labels.unwrap_or_default(), metadata.annotations.unwrap_or_default());
        let record = annotations
            .get(RECORD_ANNOTATION)
            .and_then(|r| serde_json::from_str::<KeyRecord>(r).ok());
        let is_copy = record.as_ref().is_some_and(|record| *record.secret != *name.name());
        let annotated_owner = annotations.get(SUBSCRIPTION_ANNOTATION).filter(|_| !is_copy);
        let (ours, other_owners): (Vec<_>, _) =
            metadata.owner_references.into_iter().flatten().partition(|owner| {
                owner.api_version.starts_with("keygate.dev/")
                    && Some(&owner.name) == annotated_owner
            });
        let entry = |name: &str| data.as_ref()?.get(name).map(|bytes| &bytes.0[..]);
        let keys = KeySlot::BOTH.map(|slot| entry(slot.secret_entry()).and_then(Key::parse));
        let is_current = |key: &Key| entry(CURRENT_KEY) == Some(key.expose().as_bytes());
        let pick = |all: &Labels, names: &[String]| {
            names.iter().filter_map(|name| Some((name.clone(), all.get(name)?.clone()))).collect()
        };
        let template =
            record.as_ref().map_or_else(SecretTemplate::default, |record| SecretTemplate {
                labels: pick(&labels, &record.labels),
                annotations: pick(&annotations, &record.annotations),
            });
        let extras = Some(ExtraMetadata { other_owners, template });
        Box::new(Self {
            version: metadata.resource_version.unwrap_or_default().into(),
            deleting: metadata.deletion_timestamp.is_some(),
            labelled: labels.contains_key(MANAGED_LABEL),
            subscription: annotated_owner.map(|subscription| name.sibling(subscription)),
            malformed: KeySlot::BOTH
                .into_iter()
                .find(|slot| entry(slot.secret_entry()).is_some() && keys[slot.index()].is_none()),
            current: keys.each_ref().map(|key| key.as_ref().is_some_and(is_current)),
            keys,
            owner_uid: ours.into_iter().next().map(|owner| owner.uid.into()),
            history: record.map(|record| record.history),
            extras: extras.filter(|extras| *extras != ExtraMetadata::default()).map(Box::new),
        })
    }

    pub(in crate::planner) fn history(&self) -> Option<&KeyHistory> {
        self.history.as_ref()
    }

    pub(in crate::planner) fn digests(&self) -> [Option<KeyDigest>; 2] {
        self.keys.each_ref().map(|key| key.as_ref().map(Key::digest))
    }

    /// Whether the Secret belongs to an earlier Subscription of the same name.
    pub(in crate::planner) fn is_left_over(&self, uid: &str) -> bool {
        self.owner_uid.as_deref().is_some_and(|owner| owner != uid)
    }
}

pub(crate) enum SecretWrite {
    Create(Box<Secret>),
    /// A JSON merge patch, which leaves other controllers' labels and annotations alone.
    Patch(Value),
    Delete {
        version: Box<str>,
    },
}

/// A key Secret as it should be.
pub(in crate::planner) struct DesiredSecret<'a> {
    pub name: &'a Name,
    pub owner: &'a ObjectRef,
    pub key_pair: &'a KeyPair,
    pub template: &'a SecretTemplate,
}

impl DesiredSecret<'_> {
    pub(in crate::planner) fn create(&self) -> SecretWrite {
        SecretWrite::Create(Box::new(self.secret(Vec::new())))
    }

    /// The patch for `found`, or `None` if `found` needs no change.
    pub(in crate::planner) fn update(&self, found: &SecretView) -> Option<SecretWrite> {
        let KeyPair { keys, history } = self.key_pair;
        let (template, extras) = (self.template(), found.extras.clone().unwrap_or_default());
        let same = found.labelled
            && found.owner_uid.is_some()
            && found.keys.iter().zip(keys).all(|(found, key)| found.as_ref() == Some(key))
            && found.current[history.current.index()]
            && found.history() == Some(history)
            && extras.template == template;
        if same {
            return None;
        }
        let mut patch = json!(self.secret(extras.other_owners));
        let metadata = &mut patch["metadata"];
        metadata["resourceVersion"] = json!(found.version);
        for (field, earlier, now) in [
            ("labels", &extras.template.labels, &template.labels),
            ("annotations", &extras.template.annotations, &template.annotations),
        ] {
            for dropped in earlier.keys().filter(|name| !now.contains_key(*name)) {
                metadata[field][dropped] = json!(null);
            }
        }
        Some(SecretWrite::Patch(patch))
    }

    fn template(&self) -> SecretTemplate {
        let mut template = self.template.clone();
        template.labels.remove(MANAGED_LABEL);
        template
            .annotations
            .retain(|name, _| name != SUBSCRIPTION_ANNOTATION && name != RECORD_ANNOTATION);
        template
    }

    fn secret(&self, mut owners: Vec<OwnerReference>) -> Secret {
        let KeyPair { keys, history } = self.key_pair;
        let SecretTemplate { mut labels, mut annotations } = self.template();
        let record = KeyRecord {
            secret: self.name.name().into(),
            history: history.clone(),
            labels: labels.keys().cloned().collect(),
            annotations: annotations.keys().cloned().collect(),
        };
        let subscription = self.owner.id.name.name();
        labels.insert(MANAGED_LABEL.into(), "true".into());
        annotations.insert(SUBSCRIPTION_ANNOTATION.into(), subscription.into());
        annotations.insert(RECORD_ANNOTATION.into(), json!(record).to_string());
        // No `blockOwnerDeletion`, which would need permission to update the Subscription's
        // finalizers.
        owners.push(OwnerReference {
            api_version: Kind::Subscription.resource().api_version,
            kind: Kind::Subscription.as_str().into(),
            name: subscription.into(),
            uid: self.owner.uid.to_string(),
            controller: Some(owners.iter().all(|owner| owner.controller != Some(true))),
            block_owner_deletion: None,
        });
        let entry = |name: &str, slot: KeySlot| {
            (name.to_owned(), ByteString(keys[slot.index()].expose().into()))
        };
        let mut data = BTreeMap::from(KeySlot::BOTH.map(|slot| entry(slot.secret_entry(), slot)));
        data.extend([entry(CURRENT_KEY, history.current)]);
        let metadata = ObjectMeta {
            namespace: Some(self.name.namespace().into()),
            name: Some(self.name.name().into()),
            labels: Some(labels),
            annotations: Some(annotations),
            owner_references: Some(owners),
            ..ObjectMeta::default()
        };
        Secret { metadata, data: Some(data), ..Secret::default() }
    }
}
