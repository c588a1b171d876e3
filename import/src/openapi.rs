//! `import openapi`: an Api and its ApiDocument from one document.

use std::collections::BTreeSet;
use std::path::Path;

use keygate_body::PatternAllowance;
use keygate_openapi::{Document, ParseError};
use keygate_snapshot::current::Entry;

use crate::error::ImportError;
use crate::export::{read_text, without_comments};
use crate::finding::is_unprintable;
use crate::manifest::{self, File, NamespacedName, is_path, manifest};
use crate::names::{Names, slug};
use crate::policy::Target;
use crate::route::Route;
use crate::secrecy::hide_in_specification;
use crate::validation;
use crate::yaml::Yaml;

pub(crate) const MAX_OPERATIONS: usize = 1_000;

#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct OpenApiOptions {
    pub namespace: Option<String>,
    /// Default: from the document's title.
    pub name: Option<String>,
    /// Default: the name.
    pub path: Option<String>,
    /// Default: the document's first server.
    pub service_url: Option<String>,
    /// Gives each operation that takes JSON a `validateJson`.
    pub validates: bool,
}

#[non_exhaustive]
pub struct OpenApiImport {
    pub files: Vec<File>,
    pub warnings: Vec<String>,
}

/// Returns the document, and its text without the JSON comments that keygate cannot read.
pub(crate) fn read(text: &str) -> Result<(Document, String), ParseError> {
    let has_comments = text.trim_start().starts_with(['{', '/'])
        && serde_json::from_str::<serde::de::IgnoredAny>(text).is_err();
    let text =
        has_comments.then(|| without_comments(text)).flatten().unwrap_or_else(|| text.into());
    if text.trim().is_empty() {
        return Err(ParseError::NotOpenApi);
    }
    Ok((Document::read(&text, "")?, text))
}

pub fn openapi(file: &Path, options: &OpenApiOptions) -> Result<OpenApiImport, ImportError> {
    let text =
        if file == Path::new("-") { read_text(Path::new("/dev/stdin")) } else { read_text(file) };
    let failed = |reason: &str| {
        ImportError(format!("{}: {}", file.display(), reason.replace(is_unprintable, " ")))
    };
    let (document, text) = read(&text.map_err(|reason| failed(&reason))?)
        .map_err(|reason| failed(&reason.to_string()))?;
    if let Some(path) = document.paths_elsewhere().next() {
        return Err(failed(&format!(
            "the path {path} is in another file; bundle the document into one"
        )));
    }
    let stem = file.file_stem().unwrap_or_default().to_string_lossy();
    let name = match &options.name {
        Some(name) if name.is_empty() || slug(name, 63) != *name => {
            return Err(ImportError(
                "--name: write up to 63 lower-case letters, digits and dashes, such as orders-v2"
                    .into(),
            ));
        }
        Some(name) => name.clone(),
        None => Names::default().reserve(if slug(document.title(), 1).is_empty() {
            &stem
        } else {
            document.title()
        }),
    };
    let path = options.path.as_deref().unwrap_or(&name).trim_matches('/');
    if !is_path(path) {
        return Err(ImportError(
            "--path: write a path like weather or v2/orders, of letters, digits and ._~:@$+,=-"
                .into(),
        ));
    }
    let mut warnings = Vec::new();
    let service_url = match (&options.service_url, Target::plain_url(&document.server())) {
        (Some(url), _) => Target::plain_url(url).ok_or(ImportError(
            "--service-url: write a URL like http://weather:8080/v1, with no credentials or query"
                .into(),
        ))?,
        (None, Some(url)) => url,
        (None, None) => {
            warnings.push(format!(
                "the document names no http or https server that is free of passwords and queries, so serviceUrl is {}; give --service-url",
                Target::UNSET
            ));
            Target::UNSET.into()
        }
    };
    let operations = operations(&document, options.validates, &mut warnings);
    if operations.is_empty() || operations.len() > MAX_OPERATIONS {
        let reason = if operations.is_empty() {
            "it has no operations, and an Api with none forwards every call; add some under paths"
        } else {
            "it has over 1,000 operations; split it among several Apis"
        };
        return Err(failed(reason));
    }
    let first_paragraph = document.description().trim().split("\n\n").next().unwrap_or_default();
    let spec = Yaml::map()
        .with_nonempty("displayName", document.title())
        .with_nonempty("description", first_paragraph.chars().take(1_000).collect::<String>())
        .with("path", path)
        .with("serviceUrl", service_url)
        .with("operations", operations);
    if options.validates && spec.json().to_string().len() > Entry::MAX_BYTES - 4096 {
        return Err(failed(
            "its schemas take over 960 KiB; split it among several Apis, or leave out --validate",
        ));
    }
    let object = NamespacedName {
        namespace: options.namespace.clone().unwrap_or_default(),
        name: name.clone(),
    };
    let mut files = vec![File {
        path: format!("{name}.yaml"),
        text: manifest("Api", &object, Yaml::map(), spec),
    }];
    let shown = hide_in_specification(&text);
    if shown != text {
        read(&shown).map_err(|_| failed("it seems to hold a key or a password; take that out"))?;
        warnings.push("what looks like a key or a password is hidden in the ApiDocument".into());
    }
    match manifest::document(&name, &shown) {
        Some(spec) => files.push(File {
            path: format!("{name}-document.yaml"),
            text: manifest("ApiDocument", &object, Yaml::map(), spec),
        }),
        None => warnings.push(
            "the document is over 1 MiB even when compressed, so there is no ApiDocument; \
             remove its examples"
                .into(),
        ),
    }
    Ok(OpenApiImport { files, warnings })
}

fn operations(document: &Document, validates: bool, warnings: &mut Vec<String>) -> Vec<Yaml> {
    let (mut names, mut seen, mut all) = (Names::default(), BTreeSet::new(), Vec::new());
    let mut patterns = PatternAllowance::default();
    for operation in document.routes().take(10 * MAX_OPERATIONS) {
        let route = Route::new(operation.method, operation.path);
        let label = format!("{} {}", operation.method, operation.path).replace(is_unprintable, " ");
        if route.is_widened {
            warnings.push(format!(
                "{label} is written as {}, which matches more calls",
                route.template
            ));
        }
        if !seen.insert(route.match_key()) {
            warnings.push(format!(
                "{label} is left out, since an earlier operation matches the same calls"
            ));
            continue;
        }
        let name =
            names.reserve_label(if operation.id().is_empty() { &label } else { operation.id() });
        let warn =
            |what: String| warnings.push(format!("{label} {}", what.replace(is_unprintable, " ")));
        let policies =
            validates.then(|| validation::policies(&operation, &mut patterns, warn)).flatten();
        let own =
            Yaml::of("name", name).with("method", route.method).with("urlTemplate", route.template);
        all.push(own.with_some("policies", policies));
    }
    all
}
