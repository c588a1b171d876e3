//! Other systems' files in, manifests and a report out. It serves the `keygate` command and offers
//! no API. It uses no cluster and no network, and the same input gives the same bytes.
//!
//! `export` reads Azure's files into an estate. `policy` translates each policy document, which
//! `xml` reads and whose expressions `csharp` turns into CEL. `convert` makes objects of all that,
//! and `report` tells of them. Only `export` and `output` touch the disk.
//!
//! An import never admits a call that Azure would have refused. So whatever is not understood
//! closes the operation, Api or Product that it belongs to.

mod convert;
mod csharp;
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
mod report;
mod route;
mod schema;
mod secrecy;
mod xml;
mod yaml;

use std::path::Path;

pub use self::convert::{AzureImport, CLOSED_MESSAGE};
pub use self::finding::Error;
pub use self::manifest::File;
pub use self::openapi::{OpenApiImport, OpenApiOptions, openapi};
pub use self::options::AzureOptions;
pub use self::output::Folder;

/// Reads the export at `path`, and any list of `subscriptions`. `progress` hears how many of how
/// many steps are done.
pub fn azure(
    path: &Path,
    subscriptions: Option<&Path>,
    options: &AzureOptions,
    progress: &mut dyn FnMut(usize, usize),
) -> Result<AzureImport, Error> {
    Ok(convert::convert(&export::read(path, subscriptions)?, options, progress))
}
