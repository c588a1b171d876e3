use std::time::{Duration, Instant};

use keygate_crds::Subscription;
use keygate_snapshot::{KeySlot, Name};
use serde_json::{Value, json};

use super::paste;
use super::trace::{Finding, Trace};
use crate::commands::cluster::{Cluster, ClusterFlags};
use crate::commands::source::Installation;
use crate::commands::write::WriteFlags;
use crate::exit::Exit;
use crate::output::{self, plain};

const POLL_INTERVAL: Duration = Duration::from_millis(100);

#[derive(clap::Args)]
pub(crate) struct Revoke {
    #[command(flatten)]
    write: WriteFlags,
    #[command(flatten)]
    installation: Installation,
    #[command(flatten)]
    cluster: ClusterFlags,
    #[command(flatten)]
    stray: paste::StrayArguments,
}

/// A written change that replaces some of one Subscription's keys.
struct Revocation {
    name: Name,
    slots: Vec<KeySlot>,
    written: Subscription,
}

impl Revoke {
    /// Exits with 1 unless there was a key to revoke, and all are revoked.
    pub(crate) async fn run(self) -> anyhow::Result<Exit> {
        if let Some(exit) = self.stray.refuse("revoke") {
            return Ok(exit);
        }
        let (candidates, cluster) = (paste::read_stdin()?, self.cluster.connect()?);
        let mut trace = Trace::new(&candidates);
        trace.search_present_keys(&cluster, &self.installation.keygate_namespace).await?;
        let findings = trace.findings();
        if findings.is_empty() {
            trace.search_replaced_keys(&cluster).await?;
            explain_idleness(&trace);
            return Ok(Exit::Failed);
        }
        // One Subscription that cannot be changed must not keep another's key alive.
        let mut written = Vec::new();
        for found in findings.chunk_by(|one, next| one.subscription == next.subscription) {
            written.push(self.write(&cluster, found).await);
        }
        let mut exit = Exit::Done;
        for revocation in written {
            let ended = async {
                let Some(revocation) = revocation? else { return Ok(Exit::Done) };
                self.wait(&cluster, &revocation).await
            };
            let ended = ended.await.unwrap_or_else(|error| {
                output::note(format!("error: {}", output::describe(&error)));
                Exit::Failed
            });
            exit = if exit == Exit::Done { ended } else { exit };
        }
        Ok(exit)
    }

    /// A dry run returns `None`.
    async fn write(
        &self,
        cluster: &Cluster,
        found: &[Finding],
    ) -> anyhow::Result<Option<Revocation>> {
        let (name, slots) =
            (found[0].subscription.clone(), Vec::from_iter(found.iter().map(|own| own.slot)));
        let subscription: Subscription = cluster.get(&name).await?;
        let (keys, status) =
            (&subscription.spec.keys, subscription.status.clone().unwrap_or_default());
        let paths: Vec<_> =
            slots.iter().map(|slot| ["keys", "regenerate", slot.as_str()]).collect();
        let numbers = slots.iter().map(|slot| json!(keys.regenerate.next(*slot, &status)));
        let mut fields: Vec<(&[&str], Value)> =
            paths.iter().map(|path| &path[..]).zip(numbers).collect();
        // A supplied key cannot be regenerated. Without `keys.from` the other key stays as it is.
        let is_supplied = |slot: &KeySlot| status.key(*slot).is_some_and(|key| key.supplied);
        let source = keys.from.as_ref().filter(|_| slots.iter().any(is_supplied));
        fields.extend(source.map(|_| (&["keys", "from"][..], Value::Null)));
        let Some(written) = self.write.patch(cluster, &subscription, &fields).await? else {
            return Ok(None);
        };
        if let Some(source) = source {
            output::note(format!(
                "Subscription {name} no longer takes its keys from Secret {}, which still holds the \
                 leaked one. Remove spec.keys.from from its manifest too.",
                source.secret_name
            ));
        }
        Ok(Some(Revocation { name, slots, written }))
    }

    /// `Ready` does not tell, since a Subscription that waits for something else has keys too.
    async fn wait(
        &self,
        cluster: &Cluster,
        Revocation { name, slots, written }: &Revocation,
    ) -> anyhow::Result<Exit> {
        let (started, before) = (Instant::now(), written.status.clone().unwrap_or_default());
        let (keys, other) = match slots[..] {
            [slot] => (
                format!("the {} key", slot.as_str()),
                format!(" Its {} key is unchanged.", slot.other().as_str()),
            ),
            _ => ("both keys".into(), String::new()),
        };
        if !self.write.waits() {
            output::print(format!("Asked to replace {keys} of Subscription {name}."));
            return Ok(Exit::Done);
        }
        loop {
            let status = cluster.get::<Subscription>(name).await?.status.unwrap_or_default();
            let is_replaced = |slot: &KeySlot| {
                let wanted = written.spec.keys.regenerate.of(*slot);
                status.key(*slot).is_some_and(|key| key.regenerated >= wanted)
            };
            if slots.iter().all(is_replaced) && status.secret_version != before.secret_version {
                output::print(format!(
                    "Revoked {keys} of Subscription {name} on every gateway.{other}"
                ));
                return Ok(Exit::Done);
            }
            if started.elapsed() >= self.write.timeout.duration() {
                let why = status.progress.ready().filter(|ready| !ready.is_true());
                let why = why
                    .map_or("The operator has not seen the change; is it running?", |ready| {
                        &ready.message
                    });
                output::note(format!(
                    "The change is written, but {keys} of Subscription {name} may still work after {}. {}",
                    self.write.timeout,
                    plain(why)
                ));
                return Ok(Exit::TimedOut);
            }
            tokio::time::sleep(POLL_INTERVAL).await;
        }
    }
}

fn explain_idleness(trace: &Trace) {
    let replaced = trace.findings();
    for Finding { subscription, slot, replaced_at, .. } in &replaced {
        output::note(format!(
            "Nothing is revoked: this was the {} key of Subscription {subscription}, and was replaced at {:.0}.",
            slot.as_str(),
            replaced_at.unwrap_or_default()
        ));
    }
    if replaced.is_empty() {
        output::note(trace.nothing_found());
    }
}
