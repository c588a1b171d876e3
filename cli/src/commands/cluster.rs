use std::time::Duration;

use anyhow::Context;
use k8s_openapi::NamespaceResourceScope;
use keygate_crds::{Reference, Subscription};
use keygate_snapshot::Name;
use kube::api::ListParams;
use kube::core::{ApiResource, DynamicObject};
use kube::{Api, Client, Resource};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::kubeconfig::KubeconfigFlags;

/// A namespaced resource that the commands read or write.
pub(super) trait Kind:
    Resource<Scope = NamespaceResourceScope, DynamicType = ()>
    + Clone
    + std::fmt::Debug
    + Serialize
    + DeserializeOwned
{
}

impl<K> Kind for K where
    K: Resource<Scope = NamespaceResourceScope, DynamicType = ()>
        + Clone
        + std::fmt::Debug
        + Serialize
        + DeserializeOwned
{
}

#[derive(clap::Args)]
#[command(next_help_heading = "Cluster")]
pub(super) struct ClusterFlags {
    /// The namespace. Default: the context's
    #[arg(short, long, value_name = "NS")]
    pub namespace: Option<String>,
    #[command(flatten)]
    kubeconfig: KubeconfigFlags,
}

pub(super) struct Cluster {
    pub client: Client,
    pub namespace: String,
}

impl ClusterFlags {
    pub(super) fn connect(&self) -> anyhow::Result<Cluster> {
        let mut config = self.kubeconfig.config().context("cannot find a cluster")?;
        (config.read_timeout, config.reset_reader_on_write) = (Some(Duration::from_secs(30)), true);
        let namespace = self.namespace.clone().unwrap_or_else(|| config.default_namespace.clone());
        Ok(Cluster { client: config.try_into()?, namespace })
    }

    /// The namespace, for a command that may have no cluster.
    pub(super) fn namespace(&self) -> String {
        match &self.namespace {
            Some(namespace) => namespace.clone(),
            None => {
                self.kubeconfig.config().map_or("default".into(), |config| config.default_namespace)
            }
        }
    }
}

/// Reads `NAME` or `NAMESPACE/NAME`.
pub(super) fn reference(text: &str) -> Result<Reference, &'static str> {
    let (namespace, name) =
        text.split_once('/').map_or((None, text), |(ns, name)| (Some(ns), name));
    let is_name = |name: &str| {
        name.starts_with(|c: char| c.is_ascii_alphanumeric())
            && name
                .bytes()
                .all(|b| b.is_ascii_lowercase() || b.is_ascii_digit() || b"-.".contains(&b))
    };
    if !is_name(name) || !namespace.is_none_or(is_name) {
        return Err("write NAME or NAMESPACE/NAME, in lower-case letters, digits, - and .");
    }
    Ok(Reference { name: name.into(), namespace: namespace.map(Into::into) })
}

pub(super) fn is_forbidden(error: &kube::Error) -> bool {
    matches!(error, kube::Error::Api(status) if status.is_forbidden())
}

impl Cluster {
    pub(super) fn api<K: Kind>(&self, namespace: &str) -> Api<K> {
        Api::namespaced(self.client.clone(), namespace)
    }

    pub(super) async fn get<K: Kind>(&self, name: &Name) -> anyhow::Result<K> {
        let found = self.api(name.namespace()).get(name.name()).await;
        found.with_context(|| format!("cannot read {} {name}", K::kind(&())))
    }

    pub(super) async fn subscription(&self, reference: &Reference) -> anyhow::Result<Subscription> {
        self.get(&reference.resolve(&self.namespace)).await
    }

    /// Lists every object in `namespace`, or in all namespaces with `None`, page by page.
    pub(super) async fn list<K: Kind>(&self, namespace: Option<&str>) -> kube::Result<Vec<K>> {
        let api = namespace
            .map_or_else(|| Api::all(self.client.clone()), |namespace| self.api(namespace));
        let mut all = Vec::new();
        for_each(&api, ListParams::default(), |object| all.push(object)).await.map(|()| all)
    }

    /// Unlike the typed ones, these Subscriptions have their history.
    pub(super) fn whole_subscriptions(&self, namespace: Option<&str>) -> Api<DynamicObject> {
        let (client, resource) = (self.client.clone(), ApiResource::erase::<Subscription>(&()));
        match namespace {
            Some(namespace) => Api::namespaced_with(client, namespace, &resource),
            None => Api::all_with(client, &resource),
        }
    }
}

/// Visits every object of a list, and holds only one page at a time.
pub(super) async fn for_each<K: Clone + std::fmt::Debug + DeserializeOwned>(
    api: &Api<K>,
    params: ListParams,
    mut visit: impl FnMut(K),
) -> kube::Result<()> {
    let mut params = params.limit(500);
    loop {
        let page = api.list(&params).await?;
        page.items.into_iter().for_each(&mut visit);
        params.continue_token = page.metadata.continue_.filter(|token| !token.is_empty());
        if params.continue_token.is_none() {
            return Ok(());
        }
    }
}
