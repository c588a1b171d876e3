//! `keygate check`: runs the operator's planner over files, and reports what would not work.

mod risks;
mod unset;

use std::collections::BTreeMap;
use std::path::PathBuf;

use jiff::Timestamp;
use keygate_crds::{Condition, Progress};
use keygate_operator::LocalPlanner;
use serde::Deserialize;
use serde_json::Value;

use crate::exit::Exit;
use crate::manifests::{self, Document, File, Finding, Manifests, name_in};
use crate::output::{self, Format};
use crate::settings::{OperatorFlags, namespace};

type ByTitle<'a> = BTreeMap<&'a str, &'a Document>;

#[derive(clap::Args)]
pub(crate) struct Check {
    /// Files or folders of YAML or JSON; - for standard input
    #[arg(required = true, value_name = "PATH")]
    paths: Vec<PathBuf>,
    /// Only warn of a Product or Api that is not in these files
    #[arg(long)]
    allow_missing: bool,
    /// The namespace for objects that name none, such as an Argo CD Application's destination
    #[arg(long, default_value = "default", value_name = "NS", value_parser = namespace)]
    default_namespace: String,
    /// Print the findings as a list
    #[arg(short, long, value_enum)]
    output: Option<Format>,
    #[command(flatten)]
    operator: OperatorFlags,
}

impl Check {
    pub(crate) fn run(self) -> anyhow::Result<Exit> {
        let mut local = LocalPlanner::for_checking(self.operator.settings()?);
        let files = manifests::read(&self.paths);
        // In a pipe, that means that the program before this one has failed.
        let is_empty_pipe = |file: &File| file.name == manifests::STDIN && file.is_blank();
        anyhow::ensure!(!files.iter().any(is_empty_pipe), "standard input is empty");
        let mut manifests = Manifests::parse_in(&self.default_namespace, &files);
        let mut findings = std::mem::take(&mut manifests.findings);
        let kustomizations: Vec<_> = files
            .into_iter()
            .filter_map(|file| manifests::unapplied_kustomization(&file))
            .collect();
        local.apply_each(manifests.accepted.iter().map(Document::value), Timestamp::now());

        let documents: ByTitle = manifests.accepted.iter().map(|d| (&*d.title, d)).collect();
        let mut objects = manifests.refused.len();
        let reports = local.statuses().map(|(kind, name, status)| {
            (kind.as_str(), name, Progress::deserialize(&status).unwrap_or_default(), status)
        });
        let of_documents =
            local.documents().map(|(name, progress)| ("ApiDocument", name, progress, Value::Null));
        for (kind, name, progress, status) in reports.chain(of_documents) {
            let Some(document) = documents.get(&*format!("{kind} {name}")) else { continue };
            objects += 1;
            findings.extend(self.finding_for(&progress, document, &documents, &manifests.refused));
            findings.extend(open_access_warning(&status, document));
            findings.extend(too_large_to_apply(document));
        }
        let catalog = local.catalog();
        for (title, error) in unset::unset_reads(&catalog) {
            match title {
                Some(title) => findings.extend(documents.get(&*title).map(|document| {
                    document.error(&error.within("spec").to_string()).into_warning()
                })),
                None => output::note(format_args!("warning: the global policies: {error}")),
            }
        }
        let of_apis = catalog
            .apis()
            .iter()
            .map(|own| (format!("Api {}", own.definition.name), risks::of_api(&own.definition)));
        let of_products = catalog.products().iter().map(|own| {
            (
                format!("Product {}", own.definition.name),
                risks::of_product(&own.definition, &catalog),
            )
        });
        for (title, risks) in of_apis.chain(of_products) {
            let warnings = risks.into_iter().zip(documents.get(&*title).into_iter().cycle());
            findings.extend(warnings.map(|(risk, document)| {
                document.error(&risk.within("spec").to_string()).into_warning()
            }));
        }
        if objects == 0 && findings.is_empty() {
            output::note("warning: these paths hold no keygate object");
        }

        findings.extend(kustomizations);
        findings.sort();

        let errors = findings.iter().filter(|finding| finding.is_error()).count();
        if let Some(format) = self.output {
            format.print(&findings)?;
        } else {
            findings.iter().for_each(output::print);
            let counts =
                [(objects, "object"), (errors, "error"), (findings.len() - errors, "warning")];
            output::print(
                counts
                    .map(|(n, what)| format!("{n} {what}{}", if n == 1 { "" } else { "s" }))
                    .join(", "),
            );
        }
        Ok(if errors == 0 { Exit::Done } else { Exit::Failed })
    }

    fn finding_for(
        &self,
        progress: &Progress,
        document: &Document,
        all: &ByTitle,
        refused: &[String],
    ) -> Option<Finding> {
        let ready = progress.ready()?;
        let message = unknown_labels(&ready.message, document, all);
        let message = message.as_ref().unwrap_or(&ready.message);
        let finding = document.error(&format!("{message} ({})", ready.reason));
        match ready.reason.as_str() {
            "Expired" => Some(finding.into_warning()),
            _ if ready.is_true() => None,
            _ if progress.condition(Condition::STALLED).is_some() => Some(finding),
            // The object that it names has an error of its own.
            _ if refused.iter().any(|title| ready.message.contains(&format!("{title} "))) => None,
            "ProductNotFound" | "ApiNotFound" if !self.allow_missing => {
                let remedy =
                    "If it is kept elsewhere, check its folder too, or give --allow-missing";
                Some(document.error(&format!("{} ({}). {remedy}", ready.message, ready.reason)))
            }
            // Approvals and Secrets are often kept elsewhere.
            _ => Some(finding.into_warning()),
        }
    }
}

/// In place of the operator's `message`, where a selector refuses a namespace whose labels only the
/// cluster knows.
fn unknown_labels(message: &str, subscription: &Document, all: &ByTitle) -> Option<String> {
    let (scope, _) =
        message.strip_prefix("spec.scope: ")?.split_once(" does not allow subscribers")?;
    let allowed = &all.get(scope)?.value()["spec"]["allowedSubscribers"];
    let selector = &allowed["selector"];
    let exact = selector["matchLabels"].as_object().into_iter().flatten().map(|(key, _)| &**key);
    let others = selector["matchExpressions"].as_array().into_iter().flatten();
    let mut labels = exact.chain(others.filter_map(|one| one["key"].as_str()));
    // Every namespace has this label, with or without a manifest.
    let needs_labels =
        allowed["from"] == "Selector" && labels.any(|key| key != "kubernetes.io/metadata.name");
    let name = name_in(&subscription.value());
    let namespace = name.namespace();
    (needs_labels && !namespaces_given(all).any(|given| given == namespace)).then(|| {
        format!(
            "spec.scope: {scope} chooses subscribers by their namespace's labels, and those of \
             {namespace} are not among these files; add its Namespace manifest"
        )
    })
}

fn namespaces_given<'a>(all: &'a ByTitle) -> impl Iterator<Item = &'a str> {
    let titles = all.range("Namespace ".."Namespace!").map(|(title, _)| *title);
    titles.filter_map(|title| title.rsplit('/').next())
}

fn open_access_warning(status: &Value, document: &Document) -> Option<Finding> {
    let status = Some(status).filter(|status| status["access"] == "Open")?;
    let message = match status["openProduct"].as_str() {
        Some(product) => {
            format!("it can be called with no key, through the open Product {product}")
        }
        None => "spec.subscriptionRequired: it can be called with no key".into(),
    };
    Some(document.error(&message).into_warning())
}

/// A client-side apply keeps the whole manifest in an annotation, and annotations hold 256 KiB.
fn too_large_to_apply(document: &Document) -> Option<Finding> {
    const ROOM: usize = 256 * 1024 - "kubectl.kubernetes.io/last-applied-configuration".len() - 32;
    let manifest = document.value();
    let own = &manifest["metadata"]["annotations"];
    // Go's JSON writes each of these as six characters.
    let size = |json: String| json.len() + 5 * json.matches(['<', '>', '&']).count();
    let bytes = size(manifest.to_string()) + own.as_object().map_or(0, |_| own.to_string().len());
    let message = format!(
        "spec: at {} KiB it is too large for a plain kubectl apply; use kubectl apply --server-side, \
         or in Argo CD the sync option ServerSideApply=true",
        bytes / 1024
    );
    (bytes > ROOM).then(|| document.error(&message).into_warning())
}
