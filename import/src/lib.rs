//! Turns Azure API Management exports and OpenAPI documents into manifests and a report. This crate
//! serves the `keygate` command and offers no stable API. It uses no cluster and no network, and
//! the same input gives the same bytes.
//!
//! `export` reads Azure's files into an `Export`. `policy` translates each policy document: `xml`
//! parses the document, and `csharp` turns its expressions into CEL. `convert` builds keygate's
//! objects from the results, and `report` describes them. Only `export` and `output` touch the
//! disk.
//!
//! An import never admits a call that Azure would have refused. So anything that the import cannot
//! translate closes the operation, Api or Product that it belongs to: calls there get 501.

mod convert;
mod csharp;
mod error;
mod export;
mod finding;
mod manifest;
mod markers;
mod names;
mod openapi;
mod options;
mod output;
mod policy;
#[cfg(any(test, fuzzing))]
pub mod properties;
mod released;
mod report;
mod route;
mod schema;
mod secrecy;
mod validation;
mod xml;
mod yaml;

use std::path::Path;

pub use self::convert::{AzureImport, CLOSED_MESSAGE};
pub use self::error::ImportError;
pub use self::manifest::File;
pub use self::openapi::{OpenApiImport, OpenApiOptions, openapi};
pub use self::options::AzureOptions;
pub use self::output::Folder;
#[doc(hidden)]
pub use self::released::Error;

/// Imports the export at `path`, and the list of `subscriptions` if there is one. `progress` is
/// called with the number of finished steps and the total.
pub fn azure(
    path: &Path,
    subscriptions: Option<&Path>,
    options: &AzureOptions,
    progress: &mut dyn FnMut(usize, usize),
) -> Result<AzureImport, ImportError> {
    let export = export::read(path, subscriptions, options.configuration.as_deref())?;
    Ok(convert::convert(&export, options, progress))
}
