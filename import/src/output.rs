//! Writes an import's files.

use std::fs::{self, DirBuilder, OpenOptions};
use std::io::{self, Write};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt, PermissionsExt};
use std::path::{Component, Path, PathBuf};

use crate::finding::Error;
use crate::manifest::{AZURE_ID, File};

const FOLDERS: [&str; 7] =
    ["apis", "documents", "products", "subscriptions", "approvals", "keys", "credentials"];

/// A folder that has been found fit to write to.
pub struct Folder(PathBuf);

impl Folder {
    /// Writes nothing yet. `flag` is how the user named it.
    pub fn claim(path: &Path, flag: &str, may_be_in_use: bool) -> Result<Self, Error> {
        let refused = |why: &dyn ToString| {
            Err(Error(format!("{flag} {}: {}", path.display(), why.to_string())))
        };
        match path.read_dir().map(|mut children| children.next().is_some()) {
            Ok(true) if !may_be_in_use => {
                refused(&"it is not empty; name another folder, or add --force")
            }
            Err(why) if why.kind() != io::ErrorKind::NotFound => refused(&why),
            _ => match FOLDERS.iter().find(|folder| path.join(folder).is_symlink()) {
                Some(link) => refused(&format!(
                    "{link} in it is a link, which could lead elsewhere; remove that"
                )),
                None => Ok(Self(real(path))),
            },
        }
    }

    /// Whether `path` is this folder or lies within it.
    pub fn holds(&self, path: &Path) -> bool {
        real(path).starts_with(&self.0)
    }

    pub fn write(&self, files: &[File]) -> Result<(), Error> {
        self.write_as(files, 0o777).map_err(|why| self.failed(&why))
    }

    /// For their owner alone, and ignored by Git.
    pub fn write_secrets(&self, files: &[File]) -> Result<(), Error> {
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
            .map_err(|why| self.failed(&why))
    }

    /// Removes the objects of an earlier import, so that none outlives what it was made from.
    pub fn clear(&self) -> Result<(), Error> {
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
        imported.try_for_each(fs::remove_file).map_err(|why| self.failed(&why))
    }

    fn write_as(&self, files: &[File], mode: u32) -> io::Result<()> {
        DirBuilder::new().recursive(true).mode(mode).create(&self.0)?;
        for file in files {
            let path = self.0.join(&file.path);
            DirBuilder::new()
                .recursive(true)
                .mode(mode)
                .create(path.parent().unwrap_or(&self.0))?;
            // A file that is there may be a link, or readable by others.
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

    fn failed(&self, why: &io::Error) -> Error {
        Error(format!("cannot write to {}: {why}", self.0.display()))
    }
}

/// With no links or dots, even if its end does not exist yet.
fn real(path: &Path) -> PathBuf {
    let whole = std::path::absolute(path).unwrap_or_else(|_| path.into());
    whole.components().fold(PathBuf::new(), |mut so_far, part| {
        if part == Component::ParentDir {
            so_far.pop();
        } else {
            so_far.push(part);
        }
        so_far.canonicalize().unwrap_or(so_far)
    })
}
