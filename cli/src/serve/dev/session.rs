//! Watches the files, handles the store's requests, and publishes the result to the gateway, the
//! portal and the management API.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use anyhow::{Context, bail, ensure};
use jiff::Timestamp;
use keygate_gateway::Feed;
use keygate_management::Local;
use keygate_operator::LocalPlanner;
use keygate_portal::{Kind, Portal, Request, StoreError};
use serde_json::Value;
use tokio::sync::mpsc;

use super::portal_edits::PortalEdits;
use super::report;
use super::state::StateFile;
use super::store::{PendingRequest, View};
use crate::manifests::{self, File, Manifests};
use crate::output;
use crate::settings::OperatorFlags;

/// A change to the files is loaded only once two polls in a row agree, so that a half-saved file is
/// skipped.
const POLL_INTERVAL: Duration = Duration::from_millis(100);

pub(super) struct Session {
    paths: Vec<PathBuf>,
    stdin: Vec<File>,
    operator: OperatorFlags,
    pub token_file: Option<PathBuf>,
    /// The files behind the configuration that is served.
    loaded: Vec<File>,
    /// The objects in those files.
    manifests: Vec<Value>,
    edits: PortalEdits,
    local: LocalPlanner,
    view: View,
    pub state: StateFile,
    feed: Feed,
    address: SocketAddr,
    portal: Arc<Portal>,
    pub management: Option<Arc<Local>>,
}

/// Each file's path, with its size and modification time.
type FileStamps = Vec<(PathBuf, Option<(u64, SystemTime)>)>;

impl Session {
    pub(super) fn new(
        paths: Vec<PathBuf>,
        operator: OperatorFlags,
        state: StateFile,
        feed: Feed,
        address: SocketAddr,
        portal: Arc<Portal>,
    ) -> anyhow::Result<Self> {
        let (stdin, paths): (Vec<_>, Vec<_>) =
            paths.into_iter().partition(|path| path.as_os_str() == "-");
        Ok(Self {
            local: LocalPlanner::new(operator.settings()?, state.load()?),
            edits: state.load_portal_edits()?,
            stdin: manifests::read(&stdin),
            token_file: None,
            management: None,
            loaded: Vec::new(),
            manifests: Vec::new(),
            paths,
            operator,
            view: View::new(),
            state,
            feed,
            address,
            portal,
        })
    }

    pub(super) fn file_stamps(&self) -> FileStamps {
        let files = manifests::list(&self.paths)
            .into_iter()
            .chain(self.operator.rules.global_policies_file().map(Into::into))
            .chain(self.token_file.clone());
        let stamp =
            |path: &PathBuf| path.metadata().and_then(|m| Ok((m.len(), m.modified()?))).ok();
        files
            .filter(|path| !self.state.is_own_file(path))
            .map(|path| (path.clone(), stamp(&path)))
            .collect()
    }

    pub(super) async fn follow(
        &mut self,
        mut handled: FileStamps,
        mut portal: mpsc::Receiver<PendingRequest>,
    ) -> anyhow::Result<()> {
        let mut previous = handled.clone();
        loop {
            let until = tokio::time::Instant::now() + POLL_INTERVAL;
            while let Ok(Some(pending)) = tokio::time::timeout_at(until, portal.recv()).await {
                self.handle(pending)?;
            }
            tokio::time::sleep_until(until).await;
            let stamps = self.file_stamps();
            if stamps == std::mem::replace(&mut previous, stamps.clone()) && stamps != handled {
                handled = stamps;
                match self.reload() {
                    Ok(()) => self.publish_and_report()?,
                    Err(error) => output::note(format!(
                        "Keeping the last good configuration, since {error:#}"
                    )),
                }
            }
            if self.local.next_alarm().is_some_and(|alarm| alarm <= Timestamp::now()) {
                self.local.settle(Timestamp::now());
                self.publish_and_report()?;
            }
        }
    }

    /// A write is on disk and enforced before the portal gets the response.
    fn handle(
        &mut self,
        PendingRequest { kind, name, request, response }: PendingRequest,
    ) -> anyhow::Result<()> {
        let is_deletion = kind == Kind::Subscription && matches!(request, Request::Delete);
        let result = match request {
            Request::Get => {
                self.view.get(&self.local, kind, &name).map(Some).ok_or(StoreError::Missing)
            }
            write => self.edits.with_write(&self.manifests, kind, &name, write).and_then(|edits| {
                self.state
                    .store_portal_edits(&edits)
                    .map_err(|error| StoreError::Refused(format!("{error:#}")))?;
                self.edits = edits;
                Ok(None)
            }),
        };
        if let Ok(None) = result {
            self.apply();
            if is_deletion {
                self.local.forget_keys(&name);
            }
            self.publish()?;
        }
        response.send(result).ok();
        Ok(())
    }

    pub(super) fn reload(&mut self) -> anyhow::Result<()> {
        let settings = self.operator.settings()?;
        let files = [self.stdin.clone(), manifests::read(&self.paths)].concat();

        let had_content =
            |file: &&File| self.loaded.iter().any(|old| old.name == file.name && !old.is_blank());
        if let Some(emptied) = files.iter().filter(|file| file.is_blank()).find(had_content) {
            bail!("{} is empty; delete it to remove its objects", emptied.name);
        }
        let manifests = Manifests::parse(&files).ensure_valid()?;
        ensure!(
            !manifests.accepted.is_empty() || !self.loaded.is_empty(),
            "these paths hold no keygate object"
        );
        let manifests = manifests.values();
        let edits = self.edits.rebased(&manifests);
        if edits != self.edits {
            self.state.store_portal_edits(&edits)?;
        }
        if let Some(path) = &self.token_file {
            let token =
                std::fs::read(path).with_context(|| format!("cannot read {}", path.display()))?;
            ensure!(
                !token.trim_ascii().is_empty(),
                "{} is empty; save a token in it",
                path.display()
            );
            self.local.set_federated_token(&token);
        }
        self.local.configure(settings);
        (self.loaded, self.manifests, self.edits) = (files, manifests, edits);
        self.apply();
        Ok(())
    }

    fn apply(&mut self) {
        let all = self.edits.applied_to(&self.manifests);
        self.local.apply(&all, Timestamp::now());
        self.view.set_manifests(all);
    }

    /// Keys are saved to disk before anyone can learn them.
    fn publish(&self) -> anyhow::Result<()> {
        self.state.store(&self.local.saved())?;
        let snapshot = self.local.snapshot();
        self.portal.set_global_policies(snapshot.catalog().global().clone());
        let namespace = self.portal.directory().read().namespace().to_owned();
        let is_the_portals = |kind, name: &str| kind != Kind::Subscription || name == namespace;
        let is_wanted = |kind, name: &str| self.management.is_some() || is_the_portals(kind, name);
        let mut objects: Vec<_> = self.view.all(&self.local, is_wanted).collect();
        self.management.iter().for_each(|api| api.publish(&objects, self.local.snapshot()));
        objects.retain(|(kind, object)| {
            is_the_portals(*kind, object.metadata.namespace.as_deref().unwrap_or_default())
        });
        // The portal's pages wait for this lock, on the thread that accepts connections.
        self.portal.directory().write().replace(objects);
        self.feed.load_with(snapshot, self.local.credentials());
        Ok(())
    }

    pub(super) fn publish_and_report(&self) -> anyhow::Result<()> {
        let (snapshot, now) = (self.local.snapshot(), Timestamp::now().as_millisecond());
        let report = report::report(&self.local, &snapshot, self.address, now);
        self.publish()?;
        output::print(format!("\n{report}\n"));
        Ok(())
    }
}
