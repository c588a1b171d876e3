//! Finds the Subscriptions that have, or had, the keys among some candidates.

use std::collections::HashMap;

use anyhow::Context;
use jiff::Timestamp;
use k8s_openapi::api::core::v1::Secret;
use keygate_crds::history::{self, Change, Fingerprint};
use keygate_crds::{Subscription, name_of};
use keygate_operator::LocalPlanner;
use keygate_snapshot::{Key, KeyDigest, KeySlot, Name, Snapshot, State};
use keygate_store::{Published, PublishedError};
use kube::api::ListParams;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::paste::{Candidate, outermost};
use crate::commands::cluster::{Cluster, for_each, is_forbidden};
use crate::output;

#[derive(Clone, PartialEq, Serialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct Finding {
    pub subscription: Name,
    pub owner: String,
    pub slot: KeySlot,
    /// The Subscription's.
    pub state: Option<State>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub replaced_at: Option<Timestamp>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub replaced_how: Option<Change>,
}

pub(super) struct Trace<'a> {
    by_fingerprint: HashMap<Fingerprint, Vec<&'a Candidate>>,
    matches: Vec<(&'a Candidate, Finding)>,
    /// Set if no other namespace may be searched.
    pub only_in: Option<String>,
}

impl<'a> Trace<'a> {
    pub(super) fn new(candidates: &'a [Candidate]) -> Self {
        let mut by_fingerprint = HashMap::<_, Vec<_>>::new();
        for candidate in candidates {
            by_fingerprint.entry(Fingerprint::of(&candidate.digest)).or_default().push(candidate);
        }
        Self { by_fingerprint, matches: Vec::new(), only_in: None }
    }

    fn look_for(
        &mut self,
        key: Fingerprint,
        whole: Option<&KeyDigest>,
        finding: impl Fn() -> Finding,
    ) {
        let alike = self.by_fingerprint.get(&key).into_iter().flatten();
        let same = alike.filter(|candidate| whole.is_none_or(|key| *key == candidate.digest));
        self.matches.extend(same.map(|candidate| (*candidate, finding())));
    }

    fn look_for_present(
        &mut self,
        name: &Name,
        owner: &str,
        state: Option<State>,
        keys: [Option<KeyDigest>; 2],
    ) {
        for (slot, key) in KeySlot::BOTH.into_iter().zip(keys) {
            let Some(key) = key else { continue };
            self.look_for(Fingerprint::of(&key), Some(&key), || {
                let (subscription, owner) = (name.clone(), owner.into());
                Finding { subscription, owner, slot, state, replaced_at: None, replaced_how: None }
            });
        }
    }

    fn search_snapshot(&mut self, snapshot: &Snapshot) {
        for own in snapshot.subscriptions() {
            self.look_for_present(&own.name, &own.owner, Some(own.state), own.keys);
        }
    }

    fn search_history(&mut self, name: &Name, subscription: &Value) {
        for entry in history::stored(&subscription["status"]) {
            let Some((key, slot)) = entry.fingerprint.zip(entry.slot) else { continue };
            self.look_for(key, None, || Finding {
                subscription: name.clone(),
                owner: subscription["spec"]["owner"].as_str().unwrap_or_default().into(),
                slot,
                state: State::deserialize(&subscription["status"]["state"]).ok(),
                replaced_at: Some(entry.time),
                replaced_how: Some(entry.change),
            });
        }
    }

    pub(super) fn search_files(&mut self, local: &LocalPlanner) {
        self.search_snapshot(&local.snapshot());
        local.reports().for_each(|report| self.search_history(report.name, report.object));
    }

    /// The snapshot has every namespace's keys. Who may not read it can still search their own Secrets.
    pub(super) async fn search_present_keys(
        &mut self,
        cluster: &Cluster,
        keygate_namespace: &str,
    ) -> anyhow::Result<()> {
        match Published::new(cluster.client.clone(), keygate_namespace).read().await {
            Ok(snapshot) => self.search_snapshot(&snapshot),
            Err(PublishedError::Read(_, error)) if is_forbidden(&error) => {
                let namespace = &cluster.namespace;
                output::note(format!(
                    "Searching only the namespace {namespace}. The Role keygate-explainer lets you search all."
                ));
                self.only_in = Some(namespace.clone());
                let searched = self.search_secrets(cluster).await;
                searched.with_context(|| {
                    format!("cannot read the keys in the namespace {namespace}")
                })?;
            }
            Err(error) => {
                return Err(error).context("is --keygate-namespace where keygate is installed?");
            }
        }
        Ok(())
    }

    async fn search_secrets(&mut self, cluster: &Cluster) -> kube::Result<()> {
        let (secrets, mut keys) = (cluster.api::<Secret>(&cluster.namespace), HashMap::new());
        for_each(&secrets, ListParams::default().labels("keygate.dev/managed"), |secret| {
            let key =
                |slot: KeySlot| Key::parse(&secret.data.as_ref()?.get(slot.secret_entry())?.0);
            keys.insert(
                secret.metadata.name.clone(),
                KeySlot::BOTH.map(|slot| Some(key(slot)?.digest())),
            );
        })
        .await?;
        for_each(&cluster.api(&cluster.namespace), ListParams::default(), |own: Subscription| {
            let status = own.status.clone().unwrap_or_default();
            let keys = keys.get(&status.secret_name).copied().unwrap_or_default();
            self.look_for_present(&name_of(&own), &own.spec.owner, status.state, keys);
        })
        .await
    }

    pub(super) async fn search_replaced_keys(&mut self, cluster: &Cluster) -> anyhow::Result<()> {
        let only_in = self.only_in.clone();
        let mut search = async |namespace: Option<&str>| {
            let api = cluster.whole_subscriptions(namespace);
            for_each(&api, ListParams::default(), |own| {
                self.search_history(&name_of(&own), &own.data)
            })
            .await
        };
        let (namespace, mut searched) = (&cluster.namespace, search(only_in.as_deref()).await);
        if only_in.is_none() && searched.as_ref().is_err_and(is_forbidden) {
            searched = search(Some(namespace)).await;
            output::note(match &searched {
                Ok(()) => format!(
                    "Replaced keys were searched only in the namespace {namespace}, since you may not list all Subscriptions."
                ),
                Err(_) => format!(
                    "Replaced keys were not searched, since you may not list the Subscriptions in {namespace}."
                ),
            });
        }
        searched
            .or_else(|error| if is_forbidden(&error) { Ok(()) } else { Err(error) })
            .context("cannot list Subscriptions")
    }

    /// Present keys come first.
    pub(super) fn findings(&self) -> Vec<Finding> {
        let mut findings = outermost(self.matches.clone());
        findings.sort_by_key(|own| (own.replaced_at, own.subscription.clone(), own.slot.index()));
        findings.dedup();
        findings
    }

    pub(super) fn nothing_found(&self) -> String {
        let place =
            self.only_in.as_ref().map(|namespace| format!(" in {namespace}")).unwrap_or_default();
        format!(
            "No key in this text belongs to a Subscription{place}. keygate knows each one's present \
             keys and its last {} replaced ones, and none of a deleted Subscription's.",
            history::KEYS_KEPT
        )
    }
}
