//! Writes an import's files.

use std::fs::{self, DirBuilder, OpenOptions};
use std::io::{self, Write};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt, PermissionsExt};
use std::path::{Component, Path, PathBuf};

use crate::error::ImportError;
use crate::manifest::{AZURE_ID, File};

const FOLDERS: [&str; 8] = [
    "accounts",
    "apis",
    "documents",
    "products",
    "subscriptions",
    "approvals",
    "keys",
    "credentials",
];

/// An output folder that has passed the checks of [`Folder::claim`].
pub struct Folder(PathBuf);

impl Folder {
    /// Checks that the import may write to `path`, and writes nothing yet. Error messages name
    /// `flag`, the command-line flag that gave the path.
    pub fn claim(
        path: &Path,
        flag: &str,
        allows_existing_files: bool,
    ) -> Result<Self, ImportError> {
        let refused = |reason: &dyn ToString| {
            Err(ImportError(format!("{flag} {}: {}", path.display(), reason.to_string())))
        };
        match path.read_dir().map(|mut children| children.next().is_some()) {
            Ok(true) if !allows_existing_files => {
                refused(&"it is not empty; name another folder, or add --force")
            }
            Err(reason) if reason.kind() != io::ErrorKind::NotFound => refused(&reason),
            _ => match FOLDERS.iter().find(|folder| path.join(folder).is_symlink()) {
                Some(link) => refused(&format!(
                    "{link} in it is a link, which could lead elsewhere; remove that"
                )),
                None => Ok(Self(resolve(path))),
            },
        }
    }

    /// Whether `path` is this folder or lies within it.
    pub fn holds(&self, path: &Path) -> bool {
        resolve(path).starts_with(&self.0)
    }

    pub fn write(&self, files: &[File]) -> Result<(), ImportError> {
        self.write_as(files, 0o777).map_err(|reason| self.write_error(&reason))
    }

    /// Writes files that only their owner can read. A new or empty folder also gets a `.gitignore`
    /// that ignores everything.
    pub fn write_secrets(&self, files: &[File]) -> Result<(), ImportError> {
        let ignore = File { path: ".gitignore".into(), text: "*\n".into() };
        let is_new = self.0.read_dir().map_or(true, |mut children| children.next().is_none());
        self.write_as(files, 0o700)
            .and_then(|()| {
                if is_new {
                    fs::set_permissions(&self.0, fs::Permissions::from_mode(0o700))
                } else {
                    Ok(())
                }
            })
            .and_then(|()| {
                self.write_as(if is_new { std::slice::from_ref(&ignore) } else { &[] }, 0o700)
            })
            .map_err(|reason| self.write_error(&reason))
    }

    /// Removes the objects of an earlier import, so that no object outlives the Azure resource that
    /// it came from.
    pub fn clear(&self) -> Result<(), ImportError> {
        let children =
            FOLDERS.iter().flat_map(|folder| self.0.join(folder).read_dir()).flatten().flatten();
        let is_imported = |path: &PathBuf| {
            path.is_file()
                && fs::read_to_string(path)
                    .is_ok_and(|text| text.contains(&format!("\n    {AZURE_ID}: ")))
        };
        let mut imported = children
            .map(|child| child.path())
            .filter(|path| path.extension().is_some_and(|ending| ending == "yaml"))
            .filter(is_imported);
        imported.try_for_each(fs::remove_file).map_err(|reason| self.write_error(&reason))
    }

    fn write_as(&self, files: &[File], mode: u32) -> io::Result<()> {
        DirBuilder::new().recursive(true).mode(mode).create(&self.0)?;
        for file in files {
            let path = self.0.join(&file.path);
            DirBuilder::new()
                .recursive(true)
                .mode(mode)
                .create(path.parent().unwrap_or(&self.0))?;
            // An existing file may be a link, or readable by others, so it is replaced.
            fs::remove_file(&path).ok();
            OpenOptions::new()
                .write(true)
                .create_new(true)
                .mode(mode & 0o666)
                .open(path)?
                .write_all(file.text.as_bytes())?;
        }
        Ok(())
    }

    fn write_error(&self, reason: &io::Error) -> ImportError {
        ImportError(format!("cannot write to {}: {reason}", self.0.display()))
    }
}

/// The absolute path with links and `..` resolved, even if its last components do not exist yet.
fn resolve(path: &Path) -> PathBuf {
    let absolute = std::path::absolute(path).unwrap_or_else(|_| path.into());
    absolute.components().fold(PathBuf::new(), |mut so_far, part| {
        if part == Component::ParentDir {
            so_far.pop();
        } else {
            so_far.push(part);
        }
        so_far.canonicalize().unwrap_or(so_far)
    })
}
