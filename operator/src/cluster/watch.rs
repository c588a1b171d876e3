//! Every watch, as one stream of observations.

use std::fmt::Debug;

use k8s_openapi::NamespaceResourceScope;
use k8s_openapi::api::coordination::v1::Lease;
use k8s_openapi::api::core::v1::{self as core, ConfigMap, Namespace, Secret};
use keygate_snapshot::request::{CREDENTIAL_LABEL, CREDENTIALS_SECRET};
use keygate_snapshot::{CONFIG_MAP, LEASE_LABEL, Name};
use kube::api::ListParams;
use kube::core::{DynamicObject, PartialObjectMeta};
use kube::{Api, Client, Resource, ResourceExt};
use serde::de::DeserializeOwned;
use tokio::sync::mpsc;
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;

use super::Options;
use super::list_watch::{ListWatch, WatchUpdate};
use super::storage::StoredConfigMap;
use crate::planner::{Change, CredentialSecret, MANAGED_LABEL, SecretView, ServiceAccount};
use crate::{Kind, Metrics};

/// While a ConfigMap of this name exists, the operator plans and writes nothing.
pub(super) const PAUSE_CONFIG_MAP: &str = "keygate-pause";

pub(super) enum Observation {
    Planner(Change),
    Gateway(Name, Option<Box<Lease>>),
    ConfigMap(Name, Option<Box<StoredConfigMap>>),
    /// The Secret that gateways read credentials from has changed.
    Credentials,
    Paused(bool),
    /// One watch has finished its first list, or has caught up after `Watches::catch_up`.
    CaughtUp,
    /// The watch on Leases has failed, and is trying again.
    Interrupted,
}

/// The watches end when this is dropped.
pub(super) struct Watches {
    tasks: JoinSet<()>,
    catch_up: CancellationToken,
    metrics: Metrics,
    sender: mpsc::Sender<Observation>,
    pub observations: mpsc::Receiver<Observation>,
}

impl Watches {
    pub(super) fn start(client: &Client, options: &Options) -> Self {
        let (sender, observations) = mpsc::channel(1024);
        let (tasks, catch_up, metrics) =
            (JoinSet::new(), CancellationToken::new(), options.metrics.clone());
        metrics.forget_unreadable();
        let mut watches = Self { tasks, catch_up, metrics, sender, observations };
        let all = || ListParams::default().limit(500);
        let own = options.settings.namespace.as_str();
        for scope in options.scopes() {
            for kind in Kind::ALL {
                let api: Api<DynamicObject> = match scope {
                    Some(namespace) => {
                        Api::namespaced_with(client.clone(), namespace, &kind.resource())
                    }
                    None => Api::all_with(client.clone(), &kind.resource()),
                };
                watches.add(kind.as_str(), api, all(), move |name, object| {
                    Some(Observation::Planner(Change::resource(kind, name, object)))
                });
            }
            let managed = all().labels(MANAGED_LABEL);
            watches.add("Secret", api_in::<Secret>(client, scope), managed, |name, secret| {
                let secret = secret.map(|secret| SecretView::read(&name, secret));
                Some(Observation::Planner(Change::ManagedSecret(name, secret)))
            });
            // For unmanaged Secrets only the metadata is fetched, and only the name is kept.
            let others = all().labels(&format!("!{MANAGED_LABEL}"));
            let names = api_in::<PartialObjectMeta<Secret>>(client, scope);
            let store = Name::new(own, CREDENTIALS_SECRET);
            watches.add("Secret", names, others, move |name, found| {
                if name == store {
                    return Some(Observation::Credentials);
                }
                let lacks_credential_label =
                    found.is_some_and(|secret| !has_credential_label(&secret));
                Some(Observation::Planner(Change::OtherSecret { name, lacks_credential_label }))
            });
            let labelled = all().limit(32).labels(&format!("{CREDENTIAL_LABEL}=true"));
            watches.add("Secret", api_in::<Secret>(client, scope), labelled, |name, secret| {
                let secret = secret.filter(|secret| secret.metadata.deletion_timestamp.is_none());
                Some(Observation::Planner(Change::Credential(
                    name,
                    secret.map(CredentialSecret::read),
                )))
            });
            if !options.settings.federated_audiences.is_empty() {
                let accounts = api_in::<PartialObjectMeta<core::ServiceAccount>>(client, scope);
                watches.add("ServiceAccount", accounts, all(), |name, found| {
                    let account = found.map(|found| ServiceAccount {
                        is_labelled: has_credential_label(&found)
                            && found.metadata.deletion_timestamp.is_none(),
                        uid: found.metadata.uid.unwrap_or_default(),
                    });
                    Some(Observation::Planner(Change::ServiceAccount(name, account)))
                });
            }
        }
        watches.add("Namespace", Api::<Namespace>::all(client.clone()), all(), |name, found| {
            let labels = found.map(|namespace| namespace.metadata.labels.unwrap_or_default());
            Some(Observation::Planner(Change::Namespace(name.name().into(), labels)))
        });
        let leases = all().labels(LEASE_LABEL);
        watches.add("Lease", api_in::<Lease>(client, Some(own)), leases, |name, lease| {
            Some(Observation::Gateway(name, lease.map(Box::new)))
        });
        let maps = api_in::<ConfigMap>(client, Some(own));
        watches.add("ConfigMap", maps, all().limit(32), |name, map| match name.name() {
            PAUSE_CONFIG_MAP => Some(Observation::Paused(map.is_some())),
            other if other.starts_with(CONFIG_MAP) => {
                Some(Observation::ConfigMap(name, map.map(|map| Box::new(map.into()))))
            }
            _ => None,
        });
        watches
    }

    pub(super) fn len(&self) -> usize {
        self.tasks.len()
    }

    /// Makes each watch send `CaughtUp` once more, after it has delivered every change up to now.
    pub(super) fn catch_up(&self) {
        self.catch_up.cancel();
    }

    fn add<K>(
        &mut self,
        kind: &'static str,
        api: Api<K>,
        params: ListParams,
        observe: impl Fn(Name, Option<K>) -> Option<Observation> + Send + Sync + 'static,
    ) where
        K: Resource + Clone + DeserializeOwned + Debug + Send + 'static,
    {
        let is_optional = api.namespace().is_some() && !matches!(kind, "Lease" | "ConfigMap");
        let (namespace, metrics) =
            (api.namespace().unwrap_or("*").to_owned(), self.metrics.clone());
        metrics.count_unreadable(&namespace, 0);
        let observe = move |update| match update {
            WatchUpdate::Object(name, object) => observe(name, object),
            WatchUpdate::CaughtUp => Some(Observation::CaughtUp),
            WatchUpdate::Interrupted => (kind == "Lease").then_some(Observation::Interrupted),
            WatchUpdate::Readable(is_readable) => {
                let refused =
                    metrics.count_unreadable(&namespace, if is_readable { -1 } else { 1 });
                match (is_readable, is_optional) {
                    (true, _) if refused == 0 => tracing::info!(namespace, "it can be read again"),
                    (false, true) if refused == 1 => tracing::error!(
                        namespace,
                        "the operator may not read this namespace, so its keys and Apis are refused; \
                         restore the operator's Role there, as helm upgrade does"
                    ),
                    (false, false) => tracing::error!(
                        namespace,
                        "the operator may not watch {kind} objects, so changes go unseen; \
                         restore its roles, as helm upgrade does"
                    ),
                    _ => {}
                }
                let change = Change::Readable(namespace.clone(), is_readable);
                is_optional.then_some(Observation::Planner(change))
            }
        };
        let (catch_up, sender) = (self.catch_up.clone(), self.sender.clone());
        let list_watch = ListWatch { kind, api, params, is_optional, catch_up, observe, sender };
        self.tasks.spawn(list_watch.run());
    }
}

fn has_credential_label(object: &impl ResourceExt) -> bool {
    object.labels().get(CREDENTIAL_LABEL).is_some_and(|value| value == "true")
}

pub(super) fn api_in<K>(client: &Client, namespace: Option<&str>) -> Api<K>
where
    K: Resource<Scope = NamespaceResourceScope, DynamicType = ()>,
{
    namespace.map_or_else(|| Api::all(client.clone()), |name| Api::namespaced(client.clone(), name))
}
