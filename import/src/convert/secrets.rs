//! The Secrets that an import needs: subscriptions' keys, and backends' credentials.

use std::collections::BTreeMap;

use keygate_snapshot::request::CREDENTIAL_LABEL;

use super::identities::Identities;
use super::lists::PolicyLists;
use crate::manifest::{self, AZURE_ID, File, NamespacedName};
use crate::names::Names;
use crate::policy::{Need, Secret};
use crate::report::MissingSecret;
use crate::yaml::Yaml;

#[derive(Default)]
pub(super) struct Secrets {
    credentials: BTreeMap<(String, Secret), String>,
    names: Names,
    keys: Vec<File>,
    pub identities: Identities,
}

fn file(folder: &str, object: &NamespacedName, id: &str, labels: Yaml, entries: Yaml) -> File {
    let metadata = object
        .metadata()
        .with_nonempty("labels", labels)
        .with("annotations", Yaml::of(AZURE_ID, id));
    let head = Yaml::of("apiVersion", "v1").with("kind", "Secret").with("metadata", metadata);
    manifest::file(folder, object, head.with("stringData", entries).document())
}

impl Secrets {
    /// Registers a credential, and returns the name of its Secret. `hint` says what the credential
    /// is for, and goes in the name if Azure has no name for the secret.
    pub(super) fn credential(
        &mut self,
        secret: &Secret,
        api: &NamespacedName,
        hint: &str,
    ) -> String {
        let preferred = if secret.title.is_empty() {
            format!("{}-{hint}", api.name)
        } else {
            secret.title.clone()
        };
        // The operator keeps a Subscription's keys in NAME-keys.
        let preferred = if preferred.to_lowercase().ends_with("keys") {
            preferred + "-credential"
        } else {
            preferred
        };
        self.credentials
            .entry((api.namespace.clone(), secret.clone()))
            .or_insert_with(|| self.names.reserve(&preferred))
            .clone()
    }

    /// Registers the Secrets that the policies read, and writes their names in.
    pub(super) fn name_in(&mut self, lists: &mut PolicyLists, owner: &NamespacedName) {
        for step in lists.steps_mut() {
            let Some(Need::Secret(secret)) = &step.need else { continue };
            let name = self.credential(secret, owner, step.text("name"));
            step.set_field("valuesFrom", Some(Yaml::of("secretName", name).with("key", "value")));
        }
    }

    /// Adds a Secret with a subscription's keys, and returns its name.
    pub(super) fn keys(&mut self, subscription: &NamespacedName, id: &str, keys: Yaml) -> String {
        let object = NamespacedName {
            name: self.names.reserve(&format!("{}-azure", subscription.name)),
            ..subscription.clone()
        };
        self.keys.push(file("keys", &object, id, Yaml::map(), keys));
        object.name
    }

    pub(super) fn values(&self) -> impl Iterator<Item = &str> {
        let entries = self.credentials.keys().flat_map(|(_, secret)| &secret.entries);
        entries
            .filter(|entry| entry.key != "username")
            .filter_map(|entry| entry.value.as_deref())
            .flat_map(str::lines)
    }

    /// Returns the Secrets' files, and the credentials that the user has to supply.
    pub(super) fn finish(self, are_written: bool) -> (Vec<File>, Vec<MissingSecret>) {
        let (mut files, mut missing_secrets) = (self.keys, Vec::new());
        for ((namespace, secret), name) in self.credentials {
            let object = NamespacedName { namespace, name };
            let values = secret
                .entries
                .iter()
                .map(|entry| Some((entry.key.to_owned(), entry.value.clone()?.into())));
            match values.collect::<Option<Vec<_>>>() {
                Some(values) if are_written => {
                    let id = if secret.title.is_empty() { &object.name } else { &secret.title };
                    files.push(file(
                        "credentials",
                        &object,
                        id,
                        Yaml::of(CREDENTIAL_LABEL, "true"),
                        Yaml::Map(values),
                    ));
                }
                values => {
                    let entries =
                        secret.entries.into_iter().map(|entry| (entry.key, entry.origin)).collect();
                    missing_secrets.push(MissingSecret {
                        object,
                        entries,
                        is_in_the_export: values.is_some(),
                    });
                }
            }
        }
        missing_secrets.sort_by(|one, other| one.object.cmp(&other.object));
        (files, missing_secrets)
    }
}
