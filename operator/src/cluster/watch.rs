//! Every watch, as one stream of observations.

use std::collections::HashSet;
use std::fmt::Debug;
use std::time::Duration;

use futures::{Stream, StreamExt};
use k8s_openapi::NamespaceResourceScope;
use k8s_openapi::api::coordination::v1::Lease;
use k8s_openapi::api::core::v1::{ConfigMap, Namespace, Secret};
use keygate_crds::name_of;
use keygate_snapshot::{CONFIG_KEY, CONFIG_MAP, LEASE_LABEL, Name};
use kube::api::ListParams;
use kube::core::{DynamicObject, PartialObjectMeta};
use kube::runtime::watcher::{self, Event, watcher};
use kube::{Api, Client, Resource};
use serde::de::DeserializeOwned;
use tokio::sync::mpsc;
use tokio::task::JoinSet;

use super::{Options, call};
use crate::Kind;
use crate::planner::{Change, MANAGED_LABEL, SecretView};

/// A watch is opened anew this often, so one that has fallen silent is noticed 5 s later.
const WATCH_SECONDS: u32 = 15;
const RETRY: Duration = Duration::from_secs(1);

pub(super) enum Observation {
    Planner(Change),
    Gateway(Name, Option<Box<Lease>>),
    Stored(Name, Option<Stored>),
    /// One watch has finished its first list.
    Listed,
    /// The watch on Leases has failed, and is trying again.
    Interrupted,
}

/// The root ConfigMap or a shard.
pub(super) struct Stored {
    pub version: String,
    pub text: String,
}

impl From<ConfigMap> for Stored {
    fn from(map: ConfigMap) -> Self {
        let text = map.data.and_then(|mut data| data.remove(CONFIG_KEY)).unwrap_or_default();
        Self { version: map.metadata.resource_version.unwrap_or_default(), text }
    }
}

/// The watches end when this is dropped.
pub(super) struct Watches {
    tasks: JoinSet<()>,
    client: Client,
    sender: mpsc::Sender<Observation>,
    pub observations: mpsc::Receiver<Observation>,
}

impl Watches {
    pub(super) fn start(client: &Client, options: &Options) -> Self {
        let (sender, observations) = mpsc::channel(1024);
        let mut watches =
            Self { tasks: JoinSet::new(), client: client.clone(), sender, observations };
        let all = || watcher::Config::default().timeout(WATCH_SECONDS);
        let own = options.settings.namespace.as_str();
        let scopes: HashSet<_> = match &options.watch_namespaces[..] {
            [] => [None].into(),
            named => named.iter().map(String::as_str).chain([own]).map(Some).collect(),
        };
        for scope in scopes {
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
            watches.add("Secret", within::<Secret>(client, scope), managed, |name, secret| {
                let secret = secret.map(|secret| SecretView::read(&name, secret));
                Some(Observation::Planner(Change::ManagedSecret(name, secret)))
            });
            // Of other Secrets only the metadata is fetched, and only the name is kept.
            let others = all().labels(&format!("!{MANAGED_LABEL}"));
            let names = within::<PartialObjectMeta<Secret>>(client, scope);
            watches.add("Secret", names, others, |name, _| {
                Some(Observation::Planner(Change::OtherSecret(name)))
            });
        }
        watches.add("Namespace", Api::<Namespace>::all(client.clone()), all(), |name, found| {
            let labels = found.map(|namespace| namespace.metadata.labels.unwrap_or_default());
            Some(Observation::Planner(Change::Namespace(name.name().into(), labels)))
        });
        let leases = all().labels(LEASE_LABEL);
        watches.add("Lease", within::<Lease>(client, Some(own)), leases, |name, lease| {
            Some(Observation::Gateway(name, lease.map(Box::new)))
        });
        let maps = within::<ConfigMap>(client, Some(own));
        watches.add("ConfigMap", maps, all().page_size(32), |name, map| {
            name.name()
                .starts_with(CONFIG_MAP)
                .then(|| Observation::Stored(name, map.map(Into::into)))
        });
        watches
    }

    pub(super) fn len(&self) -> usize {
        self.tasks.len()
    }

    fn add<K>(
        &mut self,
        kind: &'static str,
        api: Api<K>,
        config: watcher::Config,
        observe: impl Fn(Name, Option<K>) -> Option<Observation> + Send + 'static,
    ) where
        K: Resource + Clone + DeserializeOwned + Debug + Send + 'static,
    {
        let place =
            Place { kind, namespace: api.namespace().map(Into::into), client: self.client.clone() };
        self.tasks.spawn(forward(place, watcher(api, config), observe, self.sender.clone()));
    }
}

fn within<K>(client: &Client, namespace: Option<&str>) -> Api<K>
where
    K: Resource<Scope = NamespaceResourceScope, DynamicType = ()>,
{
    namespace.map_or_else(|| Api::all(client.clone()), |name| Api::namespaced(client.clone(), name))
}

/// What a watch is on.
struct Place {
    kind: &'static str,
    namespace: Option<String>,
    client: Client,
}

impl Place {
    /// A deleted namespace takes our Role with it, so its watch fails in place of being empty.
    async fn is_gone(&self) -> bool {
        let Some(name) = &self.namespace else { return false };
        let named = ListParams::default().fields(&format!("metadata.name={name}"));
        let namespaces = Api::<Namespace>::all(self.client.clone());
        call(namespaces.list(&named)).await.is_ok_and(|found| found.items.is_empty())
    }
}

/// Passes a watch on. What a new list lacks was deleted while the watch was down.
async fn forward<K: Resource>(
    place: Place,
    events: impl Stream<Item = watcher::Result<Event<K>>>,
    observe: impl Fn(Name, Option<K>) -> Option<Observation>,
    sender: mpsc::Sender<Observation>,
) {
    let mut events = std::pin::pin!(events);
    let (mut known, mut unlisted) = (HashSet::new(), HashSet::new());
    let mut first_list = Some(Observation::Listed);
    while let Some(event) = events.next().await {
        let (mut observations, has_failed) = (Vec::new(), event.is_err());
        match event {
            Ok(Event::Init) => unlisted.extend(known.drain()),
            Ok(Event::InitApply(object) | Event::Apply(object)) => {
                let name = name_of(&object);
                let name = known.take(&name).or_else(|| unlisted.take(&name)).unwrap_or(name);
                known.insert(name.clone());
                observations.extend(observe(name, Some(object)));
            }
            Ok(Event::Delete(object)) => {
                let name = name_of(&object);
                known.remove(&name);
                observations.extend(observe(name, None));
            }
            Ok(Event::InitDone) => {
                let gone = std::mem::take(&mut unlisted).into_iter();
                observations.extend(gone.filter_map(|name| observe(name, None)));
                observations.extend(first_list.take());
            }
            Err(_) if place.is_gone().await => {
                let gone = known.drain().chain(unlisted.drain());
                observations.extend(gone.filter_map(|name| observe(name, None)));
                observations.extend(first_list.take());
            }
            Err(error) => {
                tracing::warn!(%error, "cannot watch {} objects", place.kind);
                observations.extend((place.kind == "Lease").then_some(Observation::Interrupted));
            }
        }
        for observation in observations {
            sender.send(observation).await.ok();
        }
        if has_failed {
            tokio::time::sleep(RETRY).await;
        }
    }
}
