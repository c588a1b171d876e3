//! Imports of realistic exports, and what an import must never write. `e2e/` tests calls to the
//! imported Apis.

mod secrets;
mod shapes;
mod templates;

use std::collections::BTreeMap;
use std::path::Path;

use keygate_import::{AzureOptions, File};
use serde_json::Value;
use tempfile::TempDir;

const SPECIFICATION: &str = "openapi: 3.0.1\npaths:\n  /{id}:\n    get:\n      operationId: get\n";

fn folder<T: AsRef<[u8]>>(files: &[(impl AsRef<Path>, T)]) -> TempDir {
    let folder = tempfile::tempdir().unwrap();
    for (name, content) in files {
        let path = folder.path().join(name);
        std::fs::create_dir_all(path.parent().unwrap()).unwrap();
        std::fs::write(path, content).unwrap();
    }
    folder
}

/// Each file's text, by its path.
#[derive(Debug, PartialEq)]
struct Imported {
    files: BTreeMap<String, String>,
    secrets: BTreeMap<String, String>,
    summary: String,
}

fn import(path: impl AsRef<Path>) -> Result<Imported, String> {
    let mut options = AzureOptions::default();
    options.keeps_secrets = true;
    let import = keygate_import::azure(path.as_ref(), None, &options, &mut |_, _| {})
        .map_err(|reason| reason.to_string())?;
    let by_path = |files: Vec<File>| files.into_iter().map(|file| (file.path, file.text)).collect();
    Ok(Imported {
        files: by_path(import.files),
        secrets: by_path(import.secrets),
        summary: import.summary,
    })
}

impl Imported {
    /// `name` is like `apis/orders`.
    fn object(&self, name: &str) -> Value {
        serde_saphyr::from_str(&self.files[&format!("{name}.yaml")]).unwrap()
    }

    fn status(&self, name: &str) -> Value {
        self.object(name)["metadata"]["annotations"]["keygate.dev/import"].clone()
    }
}
