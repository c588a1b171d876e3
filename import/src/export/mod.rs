//! Reads an export's files into an [`Export`].

mod apiops;
mod arm;
mod configuration;
mod files;
mod json;
mod kinds;
mod model;
mod properties;
mod region;
mod revisions;
mod subscriptions;

use std::path::Path;

use self::files::Files;
pub(crate) use self::files::read_text;
pub(crate) use self::json::{Fields, without_comments};
pub(crate) use self::model::{Api, Export, Product, Resource, Source};
pub(crate) use self::model::{last_id_segment, without_revision};
pub(crate) use self::properties::{unknown_in_subscription, unknown_properties};
pub(crate) use self::region::title as region_title;
use crate::error::ImportError;

const HOW_TO_EXPORT: &str =
    "in Azure's portal, open the instance and choose Automation, Export template";

pub(crate) fn read(
    path: &Path,
    subscriptions: Option<&Path>,
    configuration: Option<&Path>,
) -> Result<Export, ImportError> {
    let files = Files::open(path)?;
    let roots = if files.chosen.is_some() { Vec::new() } else { apiops::roots(&files) };
    let mut export = match &roots[..] {
        [] => arm::read(&files)
            .map_err(|parse_error| not_an_export_error(path, &files, parse_error))?,
        [root] => apiops::read(&files, root),
        several => {
            let (path, several) = (path.display(), several.iter().map(|root| format!("./{root}")));
            let several = several.collect::<Vec<_>>().join(", ");
            return Err(ImportError(format!(
                "{path} holds several APIOps exports; name one of them: {several}"
            )));
        }
    };
    if let Some(file) = configuration {
        configuration::apply(file, &mut export)?;
    }
    export.close_what_is_unknown();
    export.fill_copies();
    export.keep_current_revisions();
    if let Some(file) = subscriptions {
        subscriptions::read(file, &mut export)?;
    }
    Ok(export)
}

fn not_an_export_error(path: &Path, files: &Files, parse_error: Option<String>) -> ImportError {
    let has = |ending: &str| match &files.chosen {
        Some(name) => name.to_lowercase().ends_with(ending),
        None => files.names().any(|name| name.to_lowercase().ends_with(ending)),
    };
    let reason = if has(".bicep") {
        format!(
            "is Bicep; run `az bicep build --file FILE` and import the ARM template that it writes, or {HOW_TO_EXPORT}"
        )
    } else if has(".tf") || has(".tfstate") {
        format!(
            "is Terraform; export the instance that it deployed, with the APIOps extractor or as an ARM template: {HOW_TO_EXPORT}"
        )
    } else {
        let parse_error = parse_error.map(|reason| format!(" ({reason})")).unwrap_or_default();
        format!(
            "is no export of Azure API Management{parse_error}; expected an APIOps folder with \
             apis/ID/apiInformation.json, an ARM template with Microsoft.ApiManagement resources, or a zip of either"
        )
    };
    ImportError(format!("{} {reason}", path.display()))
}
