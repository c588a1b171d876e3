use std::collections::BTreeMap;

use anyhow::Context;
use k8s_openapi::api::core::v1::Secret;
use keygate_crds::{Reference, Subscription, name_of};
use keygate_snapshot::Key;

use super::cluster::{Cluster, ClusterFlags, reference};
use crate::exit::Exit;
use crate::output::{self, Format};

pub(super) const KEYS: [&str; 3] = ["primary", "secondary", "current"];

#[derive(clap::Args)]
pub(crate) struct Keys {
    /// The Subscription
    #[arg(value_name = "[NS/]NAME", value_parser = reference)]
    subscription: Reference,
    /// Print only this key
    #[arg(value_parser = KEYS)]
    key: Option<String>,
    /// Print the keys as a mapping
    #[arg(short, long, value_enum)]
    output: Option<Format>,
    #[command(flatten)]
    cluster: ClusterFlags,
}

impl Keys {
    pub(crate) async fn run(self) -> anyhow::Result<Exit> {
        let cluster = self.cluster.connect()?;
        let mut keys = read(&cluster, &cluster.subscription(&self.subscription).await?).await?;
        keys.retain(|(which, _)| self.key.as_ref().is_none_or(|wanted| wanted == which));
        let entries = keys.iter().map(|(which, key)| (format!("{which}Key"), key.expose()));
        match (self.output, &keys[..]) {
            (Some(format), _) => format.print(&entries.collect::<BTreeMap<_, _>>())?,
            (None, [(_, key)]) => output::print(key.expose()),
            (None, _) => entries.for_each(|(entry, key)| output::print(format!("{entry:13}{key}"))),
        }
        Ok(Exit::Done)
    }
}

/// Reads the Subscription's Secret, and returns each name in [`KEYS`] with its key.
pub(super) async fn read(
    cluster: &Cluster,
    subscription: &Subscription,
) -> anyhow::Result<Vec<(&'static str, Key)>> {
    let (name, status) = (name_of(subscription), subscription.status.clone().unwrap_or_default());
    let why =
        status.progress.ready().map_or("the operator has not seen it", |ready| &ready.message);
    let secret = status
        .secret_name
        .as_ref()
        .with_context(|| format!("Subscription {name} has no keys: {}", output::plain(why)))?;
    let data = cluster.get::<Secret>(&name.sibling(secret)).await?.data.unwrap_or_default();
    let entry = |which: &'static str| {
        let key = data.get(&format!("{which}Key")).and_then(|bytes| Key::parse(&bytes.0));
        Ok((which, key.with_context(|| format!("Secret {secret} has no {which}Key"))?))
    };
    KEYS.into_iter().map(entry).collect()
}
