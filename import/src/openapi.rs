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
pub(crate) const MAX_NAMED_BACKENDS: usize = 16;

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
    let text = keygate_openapi::without_empty_end(&text).to_owned();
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
        None => Names::default().reserve(
            if slug(&deunicode::deunicode(document.title()), 1).is_empty() {
                &stem
            } else {
                document.title()
            },
        ),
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
    let mut servers = Servers {
        usual: &service_url,
        document: document.server(),
        is_given: options.service_url.is_some(),
        others: Vec::new(),
    };
    let operations = operations(&document, options.validates, &mut servers, &mut warnings);
    let backend =
        |(at, url): (usize, &String)| Yaml::of("name", Servers::name(at)).with("serviceUrl", url);
    let backends = Vec::from_iter(servers.others.iter().enumerate().map(backend));
    for path in document.repeated_paths() {
        warnings.push(format!("{path} is written more than once; it has the operations of each, and the last of any one method"));
    }
    for path in document.paths_with_other_methods() {
        warnings
            .push(format!("the additionalOperations of {path} are left out; add them to the Api"));
    }
    warnings.iter_mut().for_each(|warning| *warning = warning.replace(is_unprintable, " "));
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
        .with_nonempty("backends", backends)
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

/// The backends for operations that have servers of their own.
struct Servers<'a> {
    usual: &'a str,
    /// The document's first server.
    document: String,
    /// Whether the user has chosen the usual backend. The others may then be another environment's.
    is_given: bool,
    others: Vec<String>,
}

impl Servers<'_> {
    fn name(at: usize) -> String {
        format!("server-{}", at + 2)
    }

    /// The policy that sends calls to `url`, if they need one. The error says why there is none.
    fn choose(&mut self, url: &str) -> Result<Option<Yaml>, &'static str> {
        let plain = Target::plain_url(url);
        if url == self.document || plain.as_deref() == Some(self.usual) {
            return Ok(None);
        }
        let url = plain.ok_or("that is no plain http or https URL")?;
        let at = self.others.iter().position(|own| *own == url).unwrap_or(self.others.len());
        if self.is_given {
            return Err("--service-url is given");
        } else if at == MAX_NAMED_BACKENDS {
            return Err("an Api has at most 16 further backends");
        }
        self.others.extend((at == self.others.len()).then_some(url));
        Ok(Some(Yaml::of("setBackend", Yaml::of("name", Self::name(at)))))
    }
}

fn operations(
    document: &Document,
    validates: bool,
    servers: &mut Servers,
    warnings: &mut Vec<String>,
) -> Vec<Yaml> {
    let (mut names, mut seen, mut all) = (Names::default(), BTreeSet::new(), Vec::new());
    let mut patterns = PatternAllowance::default();
    for operation in document.routes().take(10 * MAX_OPERATIONS) {
        // AWS writes a parameter that takes the rest of the path as `{name+}`.
        let greedy = operation.path.strip_suffix("+}").and_then(|path| path.rsplit_once("/{"));
        let path =
            greedy.map_or(operation.path.into(), |(path, name)| format!("{path}/{{*{name}}}"));
        let route = Route::new(operation.method, &path);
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
        let mut inbound = Vec::from_iter(
            validates.then(|| validation::policy(&operation, &mut patterns, warn)).flatten(),
        );
        match operation.server().map_or(Ok(None), |url| servers.choose(&url)) {
            Ok(policy) => inbound.extend(policy),
            Err(why) => warnings
                .push(format!("{label} has its own server, and goes to serviceUrl since {why}")),
        }
        let policies = Yaml::map().with_nonempty("inbound", inbound);
        let own =
            Yaml::of("name", name).with("method", route.method).with("urlTemplate", route.template);
        all.push(own.with_nonempty("policies", policies));
    }
    all
}
