//! Finds manifest files and reads them.

use std::collections::HashSet;
use std::io::{self, Read};
use std::path::{Path, PathBuf};

/// The file name shown for standard input.
pub(crate) const STDIN: &str = "(stdin)";
const MAX_BYTES: u64 = 256 * 1024 * 1024;

#[derive(Clone, PartialEq, Eq)]
pub(crate) struct File {
    pub name: String,
    pub content: Result<Vec<u8>, String>,
}

/// Lists each file once, in the order given, and a folder's files in order of name. `-` is standard
/// input.
pub(crate) fn list(paths: &[PathBuf]) -> Vec<PathBuf> {
    let (mut files, mut seen) = (Vec::new(), HashSet::new());
    paths.iter().for_each(|path| visit(path, &mut files, &mut seen));
    files
}

pub(crate) fn read(paths: &[PathBuf]) -> Vec<File> {
    list(paths).iter().map(|path| File::read(path)).collect()
}

fn visit(path: &Path, files: &mut Vec<PathBuf>, seen: &mut HashSet<PathBuf>) {
    if !seen.insert(path.canonicalize().unwrap_or_else(|_| path.into())) {
        return;
    }
    let children = path.read_dir().and_then(|all| all.map(|child| Ok(child?.path())).collect());
    // Not a readable folder, so treat the path as a file. If it is not one, reading it reports the
    // error.
    let Ok::<Vec<PathBuf>, _>(mut children) = children else { return files.push(path.into()) };
    children.sort();
    for child in children {
        let name = child.file_name().unwrap_or_default().to_string_lossy().to_lowercase();
        let is_manifest = [".yaml", ".yml", ".json"].iter().any(|ending| name.ends_with(ending));
        // Editors, Git and ConfigMap mounts all keep their own files under a leading dot.
        if !name.starts_with('.') && (child.is_dir() || is_manifest) {
            visit(&child, files, seen);
        }
    }
}

impl File {
    pub(crate) fn read(path: &Path) -> Self {
        let (name, source) = match path.to_str() {
            Some("-") => (STDIN.into(), Ok(Box::new(io::stdin()) as Box<dyn Read>)),
            _ => (path.display().to_string(), std::fs::File::open(path).map(|f| Box::new(f) as _)),
        };
        let mut bytes = Vec::new();
        let content = match source.and_then(|source| source.take(MAX_BYTES).read_to_end(&mut bytes))
        {
            Ok(length) if length as u64 == MAX_BYTES => Err("it is over 256 MiB; split it".into()),
            Ok(_) => Ok(bytes),
            Err(error) => Err(error.to_string()),
        };
        Self { name, content }
    }

    pub(crate) fn is_blank(&self) -> bool {
        self.content.as_ref().is_ok_and(|bytes| bytes.trim_ascii().is_empty())
    }

    /// An error is a line number and a message.
    pub(super) fn text(&self) -> Result<String, (u64, String)> {
        let bytes = self.content.as_ref().map_err(|why| (1, format!("cannot read it: {why}")))?;
        let text = keygate_openapi::decode(bytes).map_err(|error| {
            (error.line, format!("this is not {}; save the file as UTF-8", error.encoding))
        })?;
        // Files that were joined with `cat` have a byte-order mark at the start of each.
        Ok(match text.contains(['\r', '\u{feff}']) {
            true => text.replace("\r\n", "\n").replace('\r', "\n").replace("\n\u{feff}", "\n"),
            false => text,
        })
    }
}
