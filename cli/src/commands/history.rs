//! Prints a Subscription's last changes.

use anyhow::Context;
use keygate_crds::Reference;
use keygate_crds::history::last_changes;
use kube::core::DynamicObject;
use serde::Deserialize;

use super::cluster::{ClusterFlags, reference};
use super::source::{FileFlags, Installation};
use crate::exit::Exit;
use crate::manifests::name_in;
use crate::output::{self, Format};

#[derive(clap::Args)]
pub(crate) struct History {
    /// The Subscription
    #[arg(value_name = "[NS/]NAME", value_parser = reference)]
    subscription: Reference,
    /// Print the changes as a list of mappings
    #[arg(short, long, value_enum)]
    output: Option<Format>,
    #[command(flatten)]
    installation: Installation,
    #[command(flatten)]
    cluster: ClusterFlags,
    #[command(flatten)]
    files: FileFlags,
}

impl History {
    pub(crate) async fn run(self) -> anyhow::Result<Exit> {
        let subscription =
            if self.files.are_given() { self.in_files()? } else { self.in_cluster().await? };
        let changes = last_changes(&subscription);
        match self.output {
            Some(format) => format.print(&changes)?,
            None => output::table(
                &["TIME", "CHANGE", "BY"],
                changes.iter().map(|entry| {
                    [format!("{:.0}", entry.time), entry.describe(), entry.by.clone()]
                }),
            ),
        }
        Ok(Exit::Done)
    }

    async fn in_cluster(&self) -> anyhow::Result<DynamicObject> {
        let cluster = self.cluster.connect()?;
        let name = self.subscription.resolve(&cluster.namespace);
        let found = cluster.whole_subscriptions(Some(name.namespace())).get(name.name()).await;
        found.with_context(|| format!("cannot read Subscription {name}"))
    }

    fn in_files(&self) -> anyhow::Result<DynamicObject> {
        let name =
            self.subscription.resolve(self.cluster.namespace.as_deref().unwrap_or("default"));
        let (local, manifests) = self.files.plan(&self.installation)?;
        let found =
            manifests.iter().find(|one| one["kind"] == "Subscription" && name_in(one) == name);
        let found = found.with_context(|| format!("these files have no Subscription {name}"))?;
        let mut object = DynamicObject::deserialize(found)?;
        let status = local
            .statuses()
            .find(|(kind, own, _)| kind.as_str() == "Subscription" && **own == name);
        object.data["status"] = status.map(|(.., status)| status).unwrap_or_default();
        Ok(object)
    }
}
