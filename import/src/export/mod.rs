//! From files to an [`Estate`].

mod apiops;
mod arm;
mod estate;
mod files;
mod json;
mod subscriptions;

use std::path::Path;

pub(crate) use self::estate::{Api, Estate, Product, Resource, Source};
pub(crate) use self::estate::{last_id, without_revision};
use self::files::Files;
pub(crate) use self::files::read_text;
pub(crate) use self::json::{Fields, without_comments};
use crate::finding::Error;

const EXPORT: &str = "in Azure's portal, open the instance and choose Automation, Export template";

pub(crate) fn read(path: &Path, subscriptions: Option<&Path>) -> Result<Estate, Error> {
    let files = Files::open(path)?;
    let roots = if files.chosen.is_some() { Vec::new() } else { apiops::roots(&files) };
    let mut estate = match &roots[..] {
        [] => arm::read(&files).map_err(|unread| no_export(path, &files, unread))?,
        [root] => apiops::read(&files, root),
        several => {
            let (path, several) = (path.display(), several.iter().map(|root| format!("./{root}")));
            let several = several.collect::<Vec<_>>().join(", ");
            return Err(Error(format!(
                "{path} holds several APIOps exports; name one of them: {several}"
            )));
        }
    };
    estate.keep_current_revisions();
    if let Some(file) = subscriptions {
        subscriptions::read(file, &mut estate)?;
    }
    Ok(estate)
}

fn no_export(path: &Path, files: &Files, unread: Option<String>) -> Error {
    let has = |ending: &str| match &files.chosen {
        Some(name) => name.to_lowercase().ends_with(ending),
        None => files.names().any(|name| name.to_lowercase().ends_with(ending)),
    };
    let why = if has(".bicep") {
        format!(
            "is Bicep; run `az bicep build --file FILE` and import the ARM template that it writes, or {EXPORT}"
        )
    } else if has(".tf") || has(".tfstate") {
        format!(
            "is Terraform; export the instance that it deployed, with the APIOps extractor or as an ARM template: {EXPORT}"
        )
    } else {
        let unread = unread.map(|why| format!(" ({why})")).unwrap_or_default();
        format!(
            "is no export of Azure API Management{unread}; expected an APIOps folder with \
             apis/ID/apiInformation.json, an ARM template with Microsoft.ApiManagement resources, or a zip of either"
        )
    };
    Error(format!("{} {why}", path.display()))
}
