//! Presents a folder, a zip or a single file as a list of file names with their text.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::fs;
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use zip::ZipArchive;

use crate::error::ImportError;

const MAX_FILE_BYTES: u64 = 256 << 20;
const MAX_UNPACKED_BYTES: u64 = 1 << 30;
const MAX_FILES: usize = 1_000_000;
const MAX_DEPTH: usize = 24;

enum Content {
    File(PathBuf),
    Packed(usize),
    /// A folder that cannot be listed.
    UnreadableFolder(String),
}

#[derive(Default)]
pub(crate) struct Files {
    /// The files, by their path from the root, with `/` as the separator.
    all: BTreeMap<String, Content>,
    zip: Option<RefCell<ZipArchive<fs::File>>>,
    unpacked: Cell<u64>,
    /// Set if the user named a single file. The other files are then only used as its parameter
    /// files and linked files.
    pub chosen: Option<String>,
}

impl Files {
    pub(crate) fn open(path: &Path) -> Result<Self, ImportError> {
        let failed = |reason: &dyn ToString| {
            ImportError(format!("cannot read {}: {}", path.display(), reason.to_string()))
        };
        let mut files = Self::default();
        if fs::metadata(path).map_err(|reason| failed(&reason))?.is_dir() {
            files.list(path, "", &mut Vec::new()).map_err(|reason| failed(&reason))?;
        } else if is_zip(path) {
            let file = fs::File::open(path).map_err(|reason| failed(&reason))?;
            let zip = ZipArchive::new(file).map_err(|reason| failed(&reason))?;
            for at in 0..zip.len() {
                let name = zip.name_for_index(at).and_then(Result::ok).unwrap_or_default();
                let name = name.replace('\\', "/");
                let name = name.trim_start_matches("./");
                if !name.ends_with('/') && !name.split('/').any(is_ignored) {
                    files.all.insert(name.into(), Content::Packed(at));
                }
            }
            files.zip = Some(zip.into());
        } else {
            let name = path.file_name().unwrap_or_default().to_string_lossy().into_owned();
            let folder = path.parent().filter(|folder| !folder.as_os_str().is_empty());
            // A template's parameter files and linked files are at most a few folders down.
            let mut depth = vec![PathBuf::new(); MAX_DEPTH - 3];
            files.list(folder.unwrap_or(Path::new(".")), "", &mut depth).ok();
            files.all.insert(name.clone(), Content::File(path.into()));
            files.chosen = Some(name);
        }
        if files.chosen.is_none() && files.all.len() >= MAX_FILES {
            return Err(failed(&"it has a million files or more; name the export's own folder"));
        }
        Ok(files)
    }

    fn list(&mut self, folder: &Path, prefix: &str, above: &mut Vec<PathBuf>) -> io::Result<()> {
        let real = folder.canonicalize()?;
        if above.len() > MAX_DEPTH || above.contains(&real) || self.all.len() >= MAX_FILES {
            return Ok(());
        }
        let children = folder.read_dir()?.collect::<io::Result<Vec<_>>>()?;
        above.push(real);
        for child in children {
            let file_name = child.file_name().to_string_lossy().into_owned();
            let (name, path) = (format!("{prefix}{file_name}"), child.path());
            if is_ignored(&file_name) {
            } else if !path.is_dir() {
                self.all.insert(name, Content::File(path));
            } else if let Err(reason) = self.list(&path, &format!("{name}/"), above) {
                self.all.insert(name, Content::UnreadableFolder(reason.to_string()));
            }
        }
        above.pop();
        Ok(())
    }

    pub(crate) fn names(&self) -> impl Iterator<Item = &str> {
        self.all.keys().map(String::as_str)
    }

    pub(crate) fn is_unreadable_folder(&self, name: &str) -> bool {
        matches!(self.all.get(name), Some(Content::UnreadableFolder(_)))
    }

    pub(crate) fn text(&self, name: &str) -> Result<String, String> {
        match (self.all.get(name), &self.zip) {
            (Some(Content::File(path)), _) if !path.is_file() => Err("it is no plain file".into()),
            (Some(Content::File(path)), _) => read_text(path),
            (Some(Content::Packed(at)), Some(zip)) => {
                if self.unpacked.get() > MAX_UNPACKED_BYTES {
                    return Err("the zip unpacks to over 1 GiB".into());
                }
                let mut zip = zip.borrow_mut();
                let file = zip.by_index(*at).map_err(|reason| reason.to_string())?;
                self.unpacked.update(|so_far| so_far.saturating_add(file.size()));
                let size = file.size();
                decode(file.take(size))
            }
            (Some(Content::UnreadableFolder(reason)), _) => Err(reason.clone()),
            _ => Err("there is no such file".into()),
        }
    }
}

fn is_ignored(name: &str) -> bool {
    name.starts_with("._") || matches!(name, ".git" | ".DS_Store" | "__MACOSX" | "node_modules")
}

fn is_zip(path: &Path) -> bool {
    let mut start = [0; 2];
    path.is_file()
        && fs::File::open(path).and_then(|mut f| f.read_exact(&mut start)).is_ok()
        && start == *b"PK"
}

/// A file's text, decoded from UTF-8 or UTF-16, with `\n` as the line ending.
pub(crate) fn read_text(path: &Path) -> Result<String, String> {
    decode(fs::File::open(path).map_err(|reason| reason.to_string())?)
}

fn decode(source: impl Read) -> Result<String, String> {
    let mut bytes = Vec::new();
    let length =
        source.take(MAX_FILE_BYTES).read_to_end(&mut bytes).map_err(|reason| reason.to_string())?;
    if length as u64 == MAX_FILE_BYTES {
        return Err("it is over 256 MiB".into());
    }
    let text = keygate_openapi::decode(&bytes).map_err(|_| "it is neither UTF-8 nor UTF-16")?;
    Ok(text.trim_start_matches('\u{feff}').replace("\r\n", "\n"))
}
