//! The Secrets that an import needs: subscriptions' keys, and backends' credentials.

use std::collections::BTreeMap;

use keygate_snapshot::run::CREDENTIAL_LABEL;

use crate::manifest::{self, AZURE_ID, Address, File};
use crate::names::Names;
use crate::policy::Secret;
use crate::report::WantedSecret;
use crate::yaml::Yaml;

#[derive(Default)]
pub(super) struct Secrets {
    credentials: BTreeMap<(String, Secret), String>,
    names: Names,
    keys: Vec<File>,
}

fn file(folder: &str, address: &Address, id: &str, labels: Yaml, entries: Yaml) -> File {
    let metadata =
        address.metadata().with_any("labels", labels).with("annotations", Yaml::of(AZURE_ID, id));
    let head = Yaml::of("apiVersion", "v1").with("kind", "Secret").with("metadata", metadata);
    manifest::file(folder, address, head.with("stringData", entries).document())
}

impl Secrets {
    /// The name of the Secret that holds it. `hint` says what it is for.
    pub(super) fn credential(&mut self, secret: &Secret, api: &Address, hint: &str) -> String {
        let wish = if secret.title.is_empty() {
            format!("{}-{hint}", api.name)
        } else {
            secret.title.clone()
        };
        // The operator keeps a Subscription's keys in NAME-keys.
        let wish = if wish.to_lowercase().ends_with("keys") { wish + "-credential" } else { wish };
        self.credentials
            .entry((api.namespace.clone(), secret.clone()))
            .or_insert_with(|| self.names.take(&wish))
            .clone()
    }

    /// The name of the Secret that supplies them.
    pub(super) fn keys(&mut self, subscription: &Address, id: &str, keys: Yaml) -> String {
        let address = Address {
            name: self.names.take(&format!("{}-azure", subscription.name)),
            ..subscription.clone()
        };
        self.keys.push(file("keys", &address, id, Yaml::map(), keys));
        address.name
    }

    pub(super) fn values(&self) -> impl Iterator<Item = &str> {
        let entries = self.credentials.keys().flat_map(|(_, secret)| &secret.entries);
        entries.filter(|entry| entry.key != "username").filter_map(|entry| entry.value.as_deref())
    }

    /// The files, and the credentials that a person has to supply.
    pub(super) fn finish(self, are_written: bool) -> (Vec<File>, Vec<WantedSecret>) {
        let (mut files, mut wanted) = (self.keys, Vec::new());
        for ((namespace, secret), name) in self.credentials {
            let address = Address { namespace, name };
            let values = secret
                .entries
                .iter()
                .map(|entry| Some((entry.key.to_owned(), entry.value.clone()?.into())));
            match values.collect::<Option<Vec<_>>>() {
                Some(values) if are_written => {
                    let id = if secret.title.is_empty() { &address.name } else { &secret.title };
                    files.push(file(
                        "credentials",
                        &address,
                        id,
                        Yaml::of(CREDENTIAL_LABEL, "true"),
                        Yaml::Map(values),
                    ));
                }
                values => {
                    let entries =
                        secret.entries.into_iter().map(|entry| (entry.key, entry.origin)).collect();
                    wanted.push(WantedSecret {
                        address,
                        entries,
                        is_in_the_export: values.is_some(),
                    });
                }
            }
        }
        wanted.sort_by(|one, other| one.address.cmp(&other.address));
        (files, wanted)
    }
}
