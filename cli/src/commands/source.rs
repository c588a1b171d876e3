//! Where a command that only reads gets its objects: the cluster, or the files of `keygate dev`.

use std::path::PathBuf;

use jiff::Timestamp;
use keygate_operator::LocalPlanner;
use serde_json::Value;

use crate::manifests::Manifests;
use crate::serve::StateFile;
use crate::settings::{OWN_NAMESPACE, Rules};

#[derive(clap::Args)]
pub(super) struct Installation {
    /// The namespace where keygate itself lives
    #[arg(long, env = "KEYGATE_NAMESPACE", default_value = OWN_NAMESPACE, value_name = "NS")]
    pub keygate_namespace: String,
}

#[derive(clap::Args)]
#[command(next_help_heading = "Files")]
pub(super) struct FileFlags {
    /// Use these manifests in place of the cluster
    #[arg(short, long, value_name = "PATH")]
    filename: Vec<PathBuf>,
    /// Where `keygate dev` keeps the keys for them
    #[arg(long, value_name = "DIR", requires = "filename")]
    state_dir: Option<PathBuf>,
    #[command(flatten)]
    rules: Rules,
}

impl FileFlags {
    pub(super) fn are_given(&self) -> bool {
        !self.filename.is_empty()
    }

    pub(super) fn read_stdin(&self) -> bool {
        self.filename.iter().any(|path| path.as_os_str() == "-")
    }

    /// What `dev` would make of the files, and the manifests with its edits. Nothing is written.
    pub(super) fn plan(
        &self,
        installation: &Installation,
    ) -> anyhow::Result<(LocalPlanner, Vec<Value>)> {
        let state = StateFile::new(self.state_dir.as_deref(), &self.filename)?;
        let settings = self.rules.settings(&installation.keygate_namespace)?;
        let mut local = LocalPlanner::new(settings, state.load()?);
        let manifests = Manifests::load(&self.filename).ensure_valid()?.values();
        let manifests = state.load_portal_edits()?.applied_to(&manifests);
        local.apply(&manifests, Timestamp::now());
        Ok((local, manifests))
    }
}
