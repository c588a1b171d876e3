//! A consumer's changes to a Subscription.

use anyhow::bail;
use keygate_crds::{Decision, DesiredState, Reference, name_of};
use keygate_snapshot::KeySlot;
use serde_json::json;

use super::Decide;
use super::cluster::{ClusterFlags, reference};
use super::write::WriteFlags;
use crate::exit::Exit;
use crate::output;

#[derive(clap::Args)]
pub(crate) struct SuspendOrResume {
    /// Do it with an Approval, which the consumer cannot undo. Resuming deletes that Approval
    #[arg(long)]
    as_publisher: bool,
    #[command(flatten)]
    target: Decide,
}

impl SuspendOrResume {
    pub(crate) async fn run(self, state: DesiredState) -> anyhow::Result<Exit> {
        match (self.as_publisher, state) {
            (true, DesiredState::Active) => return self.target.lift_suspension().await,
            (true, _) => return self.target.run(Decision::Suspended).await,
            (false, _) => {}
        }
        let Some((name, write, cluster)) = self.target.into_consumer_args() else {
            return Ok(Exit::usage(
                "--all, --owner, --product, --api, --in-advance and --comment need --as-publisher",
            ));
        };
        set_state(&name, state, &write, &cluster).await
    }
}

#[derive(clap::Args)]
pub(crate) struct Cancel {
    /// The Subscription
    #[arg(value_name = "[NS/]NAME", value_parser = reference)]
    subscription: Reference,
    #[command(flatten)]
    write: WriteFlags,
    #[command(flatten)]
    cluster: ClusterFlags,
}

impl Cancel {
    pub(crate) async fn run(self) -> anyhow::Result<Exit> {
        set_state(&self.subscription, DesiredState::Cancelled, &self.write, &self.cluster).await
    }
}

async fn set_state(
    name: &Reference,
    state: DesiredState,
    write: &WriteFlags,
    flags: &ClusterFlags,
) -> anyhow::Result<Exit> {
    let cluster = flags.connect()?;
    let exit = write
        .edit(&cluster, &cluster.subscription(name).await?, &[(&["state"], json!(state))])
        .await?;
    if exit != Exit::Done || state != DesiredState::Active || !write.waits() {
        return Ok(exit);
    }
    // A publisher's Approval or an expiry can keep the Subscription from being Active. The exit
    // code must tell a script so.
    let actual = cluster.subscription(name).await?.status.and_then(|status| status.state);
    Ok(if actual == Some(keygate_snapshot::State::Active) { Exit::Done } else { Exit::Failed })
}

#[derive(clap::Args)]
pub(crate) struct Regenerate {
    /// The Subscription
    #[arg(value_name = "[NS/]NAME", value_parser = reference)]
    subscription: Reference,
    /// The key to replace. The other keeps working
    #[arg(value_parser = ["primary", "secondary"])]
    key: String,
    #[command(flatten)]
    write: WriteFlags,
    #[command(flatten)]
    cluster: ClusterFlags,
}

impl Regenerate {
    pub(crate) async fn run(self) -> anyhow::Result<Exit> {
        let slot = if self.key == "primary" { KeySlot::Primary } else { KeySlot::Secondary };
        let cluster = self.cluster.connect()?;
        let subscription = cluster.subscription(&self.subscription).await?;
        let keys = &subscription.spec.keys;
        let status = subscription.status.clone().unwrap_or_default();
        if let Some(from) =
            keys.from.as_ref().filter(|_| status.key(slot).is_some_and(|key| key.supplied))
        {
            let (name, entry) = (name_of(&subscription), slot.secret_entry());
            bail!(
                "the {} key of Subscription {name} is supplied; change {entry} in Secret {}",
                self.key,
                from.secret_name
            );
        }
        let next = keys.regenerate.next(slot, &status);
        let field: (&[&str], _) = (&["keys", "regenerate", slot.as_str()], json!(next));
        let exit = self.write.edit(&cluster, &subscription, &[field]).await?;
        if exit == Exit::Done && self.write.waits() {
            output::note(format!(
                "Its {} key is replaced, and no gateway admits the old one.",
                self.key
            ));
        }
        Ok(exit)
    }
}
