//! Where `dev` keeps its keys between runs. The portal's edits are in a second file in the same
//! folder.

use std::fs::DirBuilder;
use std::io::{ErrorKind, Write};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, ensure};
use keygate_operator::SavedState;
use keygate_snapshot::ShardId;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::portal_edits::PortalEdits;

const FORMAT: u32 = 1;

#[derive(Serialize, Deserialize)]
struct Stored<T> {
    format: u32,
    state: T,
}

pub(crate) struct StateFile(PathBuf);

impl StateFile {
    /// With no `folder`, each set of paths gets its own folder, away from anything that Git might
    /// pick up.
    pub(crate) fn new(folder: Option<&Path>, paths: &[PathBuf]) -> anyhow::Result<Self> {
        if let Some(folder) = folder {
            return Ok(Self(folder.join("state.json")));
        }
        let home = std::env::var_os("XDG_STATE_HOME").map(PathBuf::from);
        let home = home.or_else(|| Some(std::env::home_dir()?.join(".local/state")));
        let absolute = |path: &PathBuf| path.canonicalize().unwrap_or_else(|_| path.clone());
        let mut paths: Vec<_> = paths
            .iter()
            .map(|p| absolute(p).as_os_str().as_bytes().escape_ascii().to_string())
            .collect();
        paths.sort();
        let folder = format!("keygate/dev-{}", ShardId::of(&paths.join("\n")));
        Ok(Self(
            home.context("there is no home folder; give --state-dir")?
                .join(folder)
                .join("state.json"),
        ))
    }

    pub(crate) fn path(&self) -> &Path {
        &self.0
    }

    /// Whether `path` is one of the two state files. They may be kept among the manifests, where
    /// writing them must not cause a reload.
    pub(super) fn is_own_file(&self, path: &Path) -> bool {
        [&self.0, &self.portal_edits_path()].into_iter().any(|own| {
            path.file_name() == own.file_name()
                && path.canonicalize().ok() == own.canonicalize().ok()
        })
    }

    fn portal_edits_path(&self) -> PathBuf {
        self.0.with_file_name("portal.json")
    }

    pub(crate) fn load(&self) -> anyhow::Result<SavedState> {
        load(&self.0)
    }

    pub(crate) fn load_portal_edits(&self) -> anyhow::Result<PortalEdits> {
        load(&self.portal_edits_path())
    }

    pub(super) fn store(&self, state: &SavedState) -> anyhow::Result<()> {
        store(&self.0, state)
    }

    pub(super) fn store_portal_edits(&self, edits: &PortalEdits) -> anyhow::Result<()> {
        store(&self.portal_edits_path(), edits)
    }
}

/// A file that cannot be read is an error, and is not overwritten: it may hold the only copy of a
/// key.
fn load<T: DeserializeOwned + Default>(path: &Path) -> anyhow::Result<T> {
    let unreadable =
        || format!("cannot read {}; mend it, or move it away to get new keys", path.display());
    let bytes = match std::fs::read(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(T::default()),
        read => read.with_context(unreadable)?,
    };
    // The parser's error could quote a key.
    let stored: Stored<serde_json::Value> =
        serde_json::from_slice(&bytes).ok().with_context(unreadable)?;
    ensure!(stored.format == FORMAT, "{} is from a later keygate; upgrade", path.display());
    serde_json::from_value(stored.state).ok().with_context(unreadable)
}

/// Replaces the file atomically, with a file that only the user can read.
fn store(path: &Path, state: &impl Serialize) -> anyhow::Result<()> {
    let write = || {
        let folder = path.parent().unwrap_or(Path::new("."));
        DirBuilder::new().recursive(true).mode(0o700).create(folder)?;
        let mut file = tempfile::NamedTempFile::new_in(folder)?;
        file.write_all(&serde_json::to_vec(&Stored { format: FORMAT, state })?)?;
        file.as_file().sync_all()?;
        anyhow::Ok(file.persist(path)?)
    };
    write()
        .map(drop)
        .with_context(|| format!("cannot write {}; give another --state-dir", path.display()))
}
