//! From an estate to manifests and a report, with no I/O.
//!
//! `outline` finds each API's operations, and `roster` names everything. Products' policies are
//! translated first, since `fold` needs them to put an API's scopes in order.

mod api;
mod backends;
mod context;
mod counters;
mod course;
mod fit;
mod fold;
mod lists;
mod member;
mod outline;
mod product;
mod roster;
mod routing;
mod scope;
mod secrets;
mod subscription;

use self::api::ApiDraft;
use self::context::Context;
pub use self::lists::CLOSED_MESSAGE;
use self::outline::{Outline, mentions_mocks};
use self::product::ProductDraft;
use self::roster::{ApiPlan, Roster};
use self::secrets::Secrets;
use self::subscription::Subscriptions;
use crate::export::Estate;
use crate::finding::Finding;
use crate::manifest::{self, AZURE_ID, File, manifest};
use crate::options::AzureOptions;
use crate::policy::Library;
use crate::report::{Entry, Report, Standing};
use crate::secrecy::{KnownSecrets, hide_in_specification};
use crate::yaml::Yaml;

#[non_exhaustive]
pub struct AzureImport {
    /// The manifests, `kustomization.yaml` and the report. None holds a secret.
    pub files: Vec<File>,
    pub secrets: Vec<File>,
    /// A few lines for the terminal.
    pub summary: String,
}

/// `progress` hears how many of how many steps are done.
pub(crate) fn convert(
    estate: &Estate,
    options: &AzureOptions,
    progress: &mut dyn FnMut(usize, usize),
) -> AzureImport {
    let (library, names) = (Library::of(estate), subscription::names(estate));
    let keeps_subscription_ids = estate
        .subscriptions
        .values()
        .zip(&names)
        .all(|(own, name)| own.id == *name || name == "all-access");
    let context = Context { library: &library, options, keeps_subscription_ids };
    let mut done = 0;
    let mut advance = || {
        done += 1;
        progress(done, 3 * estate.apis.len());
    };
    let may_mock = estate.fragments.values().chain([&estate.service]).any(mentions_mocks);
    let outlines =
        estate.apis.values().map(|api| Outline::of(api, &library, may_mock)).inspect(|_| advance());
    let roster = Roster::new(estate, outlines.collect(), options);
    let mut products: Vec<_> =
        roster.products.iter().map(|plan| ProductDraft::new(plan, &roster, &context)).collect();
    let mut apis: Vec<_> = roster
        .apis
        .iter()
        .map(|plan| ApiDraft::new(plan, &products, &context))
        .inspect(|_| advance())
        .collect();
    counters::check_shared(&mut apis, &mut products, options);
    products
        .iter_mut()
        .zip(&roster.products)
        .for_each(|(product, plan)| product.fit_to(plan, &mut apis, &context));

    let (mut secrets, mut subscriptions, mut files) =
        (Secrets::default(), Subscriptions::default(), Vec::new());
    let mut report = Report::new(options, estate);
    for (mut api, plan) in apis.into_iter().zip(&roster.apis) {
        let spec = api.spec(plan, &roster.namespace, &mut secrets, &context);
        let entry = api_entry(&api, plan);
        files.push(manifest::file(
            "apis",
            &plan.address,
            manifest("Api", &plan.address, annotations(&entry), spec),
        ));
        report.global_notes.extend(api.global_notes);
        report.apis.push(entry);
        advance();
    }
    for (own, name) in estate.subscriptions.values().zip(names) {
        subscriptions.add(own, name, &roster, &mut secrets, &context);
    }
    for (at, (mut product, plan)) in products.into_iter().zip(&roster.products).enumerate() {
        let spec = product.spec(plan, &roster, subscriptions.most_of_one_owner(at), &context);
        let standing =
            if product.lists.faults.is_empty() { Standing::Complete } else { Standing::Closed };
        let faults = product.lists.faults.into_iter().map(|fault| (None, fault)).collect();
        let entry = Entry {
            address: plan.address.clone(),
            ids: vec![product.named.id],
            path: None,
            operations: 0,
            standing,
            faults,
            notes: product.notes,
        };
        files.push(manifest::file(
            "products",
            &plan.address,
            manifest("Product", &plan.address, annotations(&entry), spec),
        ));
        report.products.push(entry);
    }
    let found = KnownSecrets::new(secrets.values());
    let hide = |text: &str| found.hide(&library.known.hide(text));
    for (plan, entry) in roster.apis.iter().zip(&mut report.apis) {
        files.extend(document(plan, entry, &hide));
    }
    files.append(&mut subscriptions.files);
    files.iter_mut().filter(|file| found.are_in(&file.text)).for_each(|file| {
        let line =
            |line: &str| if line.trim_start().starts_with('#') { hide(line) } else { line.into() };
        file.text = file.text.split_inclusive('\n').map(line).collect();
    });
    let (mut secrets, wanted) = secrets.finish(options.keeps_secrets);
    report.left_out.extend(subscriptions.left_out);
    (report.subscriptions, report.wanted, report.secrets) =
        (subscriptions.rows, wanted, secrets.len());
    report.has_large_files = files.iter().any(|file| file.text.len() > 200 * 1024);
    files.push(kustomization(&files));
    files.push(File { path: "README.md".into(), text: hide(&report.markdown()) });
    secrets.extend(options.keeps_secrets.then(|| kustomization(&secrets)));
    AzureImport { files, secrets, summary: report.summary() }
}

fn api_entry(api: &ApiDraft, plan: &ApiPlan) -> Entry {
    let own = api.lists.faults.iter().map(|fault| (None, fault.clone()));
    let of_operations = api.operations.iter().flat_map(|operation| {
        operation.lists.faults.iter().map(|fault| (Some(operation.name.clone()), fault.clone()))
    });
    Entry {
        address: plan.address.clone(),
        ids: plan.members.iter().map(|member| member.api.own.id.clone()).collect(),
        path: Some(plan.path.clone()),
        operations: api.operations.len(),
        standing: api.standing(),
        faults: own.chain(of_operations).collect(),
        notes: api.notes.clone(),
    }
}

fn annotations(entry: &Entry) -> Yaml {
    Yaml::of(AZURE_ID, entry.ids.join(",")).with("keygate.dev/import", entry.standing.word())
}

/// An Api has one, so of several versions it is the last one's.
fn document(plan: &ApiPlan, entry: &mut Entry, hide: &dyn Fn(&str) -> String) -> Option<File> {
    let (member, original) = plan
        .members
        .iter()
        .rev()
        .find_map(|member| Some((member, member.outline.document.as_ref()?)))?;
    let text = hide_in_specification(&hide(original));
    let is_sound = text == *original || crate::openapi::read(&text).is_ok();
    let Some(spec) = manifest::document(&plan.address.name, &text).filter(|_| is_sound) else {
        let what = "Its specification is too large for an ApiDocument, or holds secrets that cannot be taken out.";
        entry.notes.push(Finding::new(what, "The portal lists its operations even so."));
        return None;
    };
    let id = Yaml::of(AZURE_ID, &member.api.own.id);
    Some(manifest::file(
        "documents",
        &plan.address,
        manifest("ApiDocument", &plan.address, id, spec),
    ))
}

fn kustomization(files: &[File]) -> File {
    let mut paths: Vec<_> = files.iter().map(|file| file.path.clone()).collect();
    paths.sort();
    let head =
        Yaml::of("apiVersion", "kustomize.config.k8s.io/v1beta1").with("kind", "Kustomization");
    File { path: "kustomization.yaml".into(), text: head.with("resources", paths).document() }
}
