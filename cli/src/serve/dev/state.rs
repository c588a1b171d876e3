//! Where `dev` keeps its keys between runs. The portal's edits are in a second file in the same
//! folder.

use std::fs::{DirBuilder, File, TryLockError};
use std::io::{ErrorKind, Read, Write};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, bail, ensure};
use keygate_operator::SavedState;
use keygate_snapshot::ShardId;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::portal_edits::PortalEdits;

const FORMAT: u32 = 1;
/// How each of the two files starts.
const START: &[u8] = br#"{"format":1,"state":"#;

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

    /// Makes this process the only `dev` that uses the folder, for as long as the returned file is
    /// open, and removes what a killed one has left half written.
    pub(super) fn claim(&self) -> anyhow::Result<File> {
        let folder = folder_of(&self.0);
        let unwritable = || format!("cannot write {}; give another --state-dir", self.0.display());
        DirBuilder::new().recursive(true).mode(0o700).create(folder).with_context(unwritable)?;
        let lock = File::options().append(true).create(true).open(folder.join(".keygate.lock"));
        let lock = lock.with_context(unwritable)?;
        match lock.try_lock() {
            Err(TryLockError::WouldBlock) => bail!(
                "another keygate dev keeps its keys in {}; stop it, or give this one another --state-dir",
                folder.display()
            ),
            locked => locked.with_context(unwritable)?,
        }
        for entry in folder.read_dir().with_context(unwritable)?.flatten() {
            if self.is_left_over(&entry.path()) {
                std::fs::remove_file(entry.path()).with_context(unwritable)?;
            }
        }
        Ok(lock)
    }

    /// Earlier versions gave their temporary files random names, as other programs do. So such a file
    /// has to look like a state file too.
    fn is_left_over(&self, path: &Path) -> bool {
        let name = path.file_name().unwrap_or_default().as_bytes();
        let starts_as_state = || {
            let mut start = Vec::new();
            let read =
                File::open(path).and_then(|f| f.take(START.len() as u64).read_to_end(&mut start));
            read.is_ok() && START.starts_with(&start)
        };
        let is_own = |own: &PathBuf| temporary(own).file_name() == path.file_name();
        [self.0.clone(), self.portal_edits_path()].iter().any(is_own)
            || name.starts_with(b".tmp") && name.len() == 10 && path.is_file() && starts_as_state()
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

fn folder_of(path: &Path) -> &Path {
    path.parent().filter(|folder| *folder != Path::new("")).unwrap_or(Path::new("."))
}

/// The leading dot keeps it from being read as a manifest.
fn temporary(path: &Path) -> PathBuf {
    path.with_file_name(format!(".{}.new", path.file_name().unwrap_or_default().display()))
}

/// Replaces the file atomically.
fn store(path: &Path, state: &impl Serialize) -> anyhow::Result<()> {
    let (folder, temporary) = (folder_of(path), temporary(path));
    let write = || {
        DirBuilder::new().recursive(true).mode(0o700).create(folder)?;
        std::fs::remove_file(&temporary).ok();
        let mut file = File::options().write(true).create_new(true).mode(0o600).open(&temporary)?;
        file.write_all(&serde_json::to_vec(&Stored { format: FORMAT, state })?)?;
        file.sync_all()?;
        std::fs::rename(&temporary, path)?;
        anyhow::Ok(File::open(folder)?.sync_all()?)
    };
    let written = write().inspect_err(|_| drop(std::fs::remove_file(&temporary)));
    written.with_context(|| format!("cannot write {}; give another --state-dir", path.display()))
}
