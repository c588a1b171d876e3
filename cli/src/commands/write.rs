//! What all commands that write share: dry runs, output, and waiting for `Ready`.

use std::time::{Duration, Instant};

use anyhow::Context;
use keygate_crds::{Condition, Progress, name_of};
use keygate_snapshot::Period;
use kube::api::{Patch, PatchParams, PostParams};
use serde::Deserialize;
use serde_json::{Value, json};

use super::cluster::{Cluster, Kind};
use super::gitops;
use crate::exit::Exit;
use crate::output::{self, Format, plain};

const FIELD_MANAGER: &str = "keygate";
const POLL_INTERVAL: Duration = Duration::from_millis(50);

#[derive(clap::Args)]
pub(super) struct WriteFlags {
    /// Change nothing, and print the manifest for Git
    #[arg(long, num_args = 0..=1, require_equals = true, default_missing_value = "client")]
    #[arg(value_parser = ["client"], value_name = "client", hide_possible_values = true)]
    dry_run: Option<String>,
    /// Print the object
    #[arg(short, long, value_enum)]
    output: Option<Format>,
    /// Do not wait until every gateway enforces the change
    #[arg(long)]
    no_wait: bool,
    /// How long to wait
    #[arg(long, default_value = "60s", value_name = "DURATION")]
    pub timeout: Period,
}

/// How the wait for a written object ended.
pub(super) struct Outcome<K> {
    pub object: K,
    exit: Exit,
    summary: String,
}

impl WriteFlags {
    pub(super) fn is_dry_run(&self) -> bool {
        self.dry_run.is_some()
    }

    pub(super) fn waits(&self) -> bool {
        !self.no_wait && !self.is_dry_run()
    }

    pub(super) fn print_manifest(&self, object: Value) -> anyhow::Result<Exit> {
        self.output.unwrap_or(Format::Yaml).print(&gitops::manifest(object)).map(|()| Exit::Done)
    }

    pub(super) async fn create<K: Kind>(
        &self,
        cluster: &Cluster,
        object: &K,
    ) -> anyhow::Result<Exit> {
        let Some(created) = self.post(cluster, object).await? else { return Ok(Exit::Done) };
        self.wait(cluster, created).await
    }

    /// Sets fields of the spec, each given as its path below `spec`.
    pub(super) async fn edit<K: Kind>(
        &self,
        cluster: &Cluster,
        object: &K,
        fields: &[(&[&str], Value)],
    ) -> anyhow::Result<Exit> {
        let Some(edited) = self.patch(cluster, object, fields).await? else {
            return Ok(Exit::Done);
        };
        self.wait(cluster, edited).await
    }

    /// Like `create`, but does not wait. A dry run returns `None`.
    pub(super) async fn post<K: Kind>(
        &self,
        cluster: &Cluster,
        object: &K,
    ) -> anyhow::Result<Option<K>> {
        if self.is_dry_run() {
            return self.print_manifest(json!(object)).map(|_| None);
        }
        let (name, params) = (
            name_of(object),
            PostParams { field_manager: Some(FIELD_MANAGER.into()), dry_run: false },
        );
        let created = cluster.api::<K>(name.namespace()).create(&params, object).await;
        created.map(Some).with_context(|| format!("cannot create {} {name}", K::kind(&())))
    }

    /// Like `edit`, but does not wait. A dry run returns `None`.
    pub(super) async fn patch<K: Kind>(
        &self,
        cluster: &Cluster,
        object: &K,
        fields: &[(&[&str], Value)],
    ) -> anyhow::Result<Option<K>> {
        let (name, mut edited) = (name_of(object), json!(object));
        // If a field already has the value, only a server-side apply makes keygate its field
        // manager.
        let must_apply = fields
            .iter()
            .any(|(path, value)| gitops::would_be_removed_by_flux(&edited, path, value));
        // The UID is a precondition: the patch fails if the object has been recreated.
        let mut patch = json!({"metadata": {"uid": object.meta().uid}});
        for (path, value) in fields {
            if !self.is_dry_run() {
                gitops::warning(&edited, path, value).into_iter().for_each(output::note);
            }
            for target in [&mut edited, &mut patch] {
                *path.iter().fold(&mut target["spec"], |parent, field| &mut parent[field]) =
                    value.clone();
            }
        }
        if self.is_dry_run() {
            return self.print_manifest(json!(K::deserialize(edited)?)).map(|_| None);
        }
        let (api, params) = (cluster.api::<K>(name.namespace()), PatchParams::apply(FIELD_MANAGER));
        let patched = if must_apply {
            patch["apiVersion"] = edited["apiVersion"].take();
            patch["kind"] = edited["kind"].take();
            api.patch(name.name(), &params.force(), &Patch::Apply(patch)).await
        } else {
            api.patch(name.name(), &params, &Patch::Merge(patch)).await
        };
        patched.map(Some).with_context(|| format!("cannot change {} {name}", K::kind(&())))
    }

    /// Deletes an object, and waits until `is_enforced`.
    pub(super) async fn delete<K: Kind>(
        &self,
        cluster: &Cluster,
        object: &K,
        is_enforced: impl AsyncFn() -> bool,
    ) -> anyhow::Result<Exit> {
        let (kind, name, started) = (K::kind(&()), name_of(object), Instant::now());
        if self.is_dry_run() {
            output::print(format!("# Remove {kind} {name} from Git."));
            return Ok(Exit::Done);
        }
        if let Some(tool) = gitops::managing_tool(&json!(object), &[]) {
            output::note(format!(
                "warning: {tool} manages {kind} {name} and will create it again. Remove it from Git."
            ));
        }
        let deleted =
            cluster.api::<K>(name.namespace()).delete(name.name(), &Default::default()).await;
        deleted.with_context(|| format!("cannot delete {kind} {name}"))?;
        output::note(format!("{kind} {name} is deleted"));
        while self.waits() && !is_enforced().await {
            if started.elapsed() >= self.timeout.duration() {
                output::note(format!("That is not enforced after {}", self.timeout));
                return Ok(Exit::TimedOut);
            }
            tokio::time::sleep(POLL_INTERVAL * 2).await;
        }
        Ok(Exit::Done)
    }

    pub(super) async fn wait<K: Kind>(&self, cluster: &Cluster, object: K) -> anyhow::Result<Exit> {
        self.report(self.wait_for_outcome(cluster, object).await?)
    }

    pub(super) async fn wait_for_outcome<K: Kind>(
        &self,
        cluster: &Cluster,
        mut object: K,
    ) -> anyhow::Result<Outcome<K>> {
        let (name, generation) = (name_of(&object), object.meta().generation.unwrap_or(0));
        let started = Instant::now();
        let (exit, summary) = loop {
            let status = json!(object)["status"].take();
            let progress = Progress::deserialize(&status).unwrap_or_default();
            let ready = progress.ready().filter(|_| progress.observed_generation >= generation);
            match ready
                .and_then(|ready| Some((exit_for(ready, &progress)?, summary(ready, &status))))
            {
                _ if self.no_wait => break (Exit::Done, "is written".into()),
                Some(ended) => break ended,
                None if started.elapsed() >= self.timeout.duration() => {
                    let unseen = "The operator has not seen it; is it running? It also waits while \
                        ConfigMap keygate-pause exists, or while it may not read this namespace";
                    let why = ready.map_or(unseen, |ready| &ready.message);
                    break (
                        Exit::TimedOut,
                        format!("is written, and not Ready after {}. {why}", self.timeout),
                    );
                }
                None => {
                    tokio::time::sleep(
                        POLL_INTERVAL.max(started.elapsed() / 10).min(POLL_INTERVAL * 20),
                    )
                    .await
                }
            }
            object = cluster.get(&name).await?;
        };
        Ok(Outcome { object, exit, summary })
    }

    pub(super) fn report<K: Kind>(&self, outcome: Outcome<K>) -> anyhow::Result<Exit> {
        let Outcome { mut object, exit, summary } = outcome;
        let line = format!("{} {} {}", K::kind(&()), name_of(&object), plain(&summary));
        match (self.output, exit) {
            (None, Exit::Done) => output::print(line),
            (Some(_), Exit::Done) => {}
            _ => output::note(line),
        }
        object.meta_mut().managed_fields = None;
        self.output.map_or(Ok(()), |format| format.print(&object)).map(|()| exit)
    }
}

/// The exit code for this status, or `None` while the change is still propagating.
fn exit_for(ready: &Condition, progress: &Progress) -> Option<Exit> {
    match ready.reason.as_str() {
        "Deleting" => Some(Exit::Failed),
        _ if ready.is_true() => Some(Exit::Done),
        _ if progress.condition(Condition::STALLED).is_some() => Some(Exit::Failed),
        "Propagating" | "NoGateway" | "PublishFailed" | "SecretUnavailable" => None,
        _ => Some(Exit::Waiting),
    }
}

fn summary(ready: &Condition, status: &Value) -> String {
    let state =
        status["state"].as_str().unwrap_or(if ready.is_true() { "Ready" } else { "not Ready" });
    let reason = if ready.is_true() { String::new() } else { format!(" ({})", ready.reason) };
    let secret = status["secretName"].as_str().filter(|_| state == "Active");
    let secret =
        secret.map(|name| format!("; they are in Secret {name}")).filter(|_| ready.is_true());
    let (first, rest) =
        ready.message.split_at(ready.message.find(". ").unwrap_or(ready.message.len()));
    format!("is {state}{reason}. {first}{}{rest}", secret.unwrap_or_default())
}
