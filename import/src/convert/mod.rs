//! Converts an export into manifests and a report, with no I/O.
//!
//! `outline` finds each API's operations, and `name_plan` names every Api and Product. Products'
//! policies are translated first, since `fold` needs them to put an API's scopes in order.

mod api;
mod backend_resolution;
mod backends;
mod context;
mod counters;
mod effective_policy;
mod fit;
mod fold;
mod identities;
mod lists;
mod member;
mod name_plan;
mod outline;
mod per_operation;
mod product;
mod routing;
mod scope;
mod secrets;
mod subscription;

use std::collections::BTreeSet;
use std::rc::Rc;

use self::api::ApiDraft;
use self::context::ConversionContext;
use self::identities::Identities;
pub use self::lists::CLOSED_MESSAGE;
use self::name_plan::{ApiPlan, NamePlan};
use self::outline::{Outline, shared_policies};
use self::product::ProductDraft;
use self::secrets::Secrets;
use self::subscription::Subscriptions;
use crate::csharp::Estate;
use crate::export::{Export, region_title};
use crate::finding::{Finding, code_span};
use crate::manifest::{self, AZURE_ID, File, manifest};
use crate::options::AzureOptions;
use crate::policy::SharedResources;
use crate::report::{Entry, ImportStatus, Report};
use crate::secrecy::{KnownSecrets, hide_in_specification};
use crate::yaml::Yaml;

#[non_exhaustive]
pub struct AzureImport {
    /// The manifests, `kustomization.yaml` and the report. None of these files holds a secret.
    pub files: Vec<File>,
    pub secrets: Vec<File>,
    /// A few lines for the terminal.
    pub summary: String,
}

/// `progress` is called with the number of finished steps and the total.
pub(crate) fn convert(
    export: &Export,
    options: &AzureOptions,
    progress: &mut dyn FnMut(usize, usize),
) -> AzureImport {
    let (resources, names) = (SharedResources::of(export), subscription::names(export));
    let stated = |text: &String| Some(text.clone()).filter(|text| !text.is_empty());
    let estate = Estate {
        region: options
            .region
            .clone()
            .or(stated(&export.region))
            .map(|region| region_title(&region)),
        service_name: options.service_name.clone().or(stated(&export.service.id)),
        callers: subscription::callers(export, &names, options.portal_namespace.is_some()),
    };
    let context = ConversionContext { resources: &resources, options, estate: Rc::new(estate) };
    let mut done = 0;
    let mut advance = || {
        done += 1;
        progress(done, 3 * export.apis.len());
    };
    let shared = shared_policies(export);
    let outlines =
        export.apis.values().map(|api| Outline::of(api, export, &shared)).inspect(|_| advance());
    let name_plan = NamePlan::new(export, outlines.collect(), &resources, options);
    let mut products: Vec<_> = name_plan
        .products
        .iter()
        .map(|plan| ProductDraft::new(plan, &name_plan, &context))
        .collect();
    let mut apis: Vec<_> = name_plan
        .apis
        .iter()
        .map(|plan| ApiDraft::new(plan, &products, &context))
        .inspect(|_| advance())
        .collect();
    let key_names = export
        .apis
        .values()
        .flat_map(|api| member::key_names(&api.resource))
        .map(str::to_lowercase)
        .collect();
    counters::share(counting_scopes(&mut apis, &mut products, &name_plan, &key_names), options);
    let mut secrets = Secrets::default();
    secrets.identities = Identities::new(options);
    products
        .iter_mut()
        .zip(&name_plan.products)
        .for_each(|(product, plan)| secrets.name_in(&mut product.lists, &plan.object));
    products
        .iter_mut()
        .zip(&name_plan.products)
        .for_each(|(product, plan)| product.fit_to(plan, &mut apis, &context));

    let (mut subscriptions, mut files) = (Subscriptions::default(), Vec::new());
    let mut report = Report::new(options, export);
    for (mut api, plan) in apis.into_iter().zip(&name_plan.apis) {
        let spec = api.spec(plan, &name_plan.namespace, &mut secrets, &context);
        let entry = api_entry(&api, plan, &products);
        files.push(manifest::file(
            "apis",
            &plan.object,
            manifest("Api", &plan.object, annotations(&entry), spec),
        ));
        report.global_notes.extend(api.global_notes);
        report.apis.push(entry);
        advance();
    }
    for (subscription, name) in export.subscriptions.values().zip(names) {
        subscriptions.add(subscription, name, &name_plan, &mut secrets, &context);
    }
    for (at, (mut product, plan)) in products.into_iter().zip(&name_plan.products).enumerate() {
        let spec = product.spec(plan, &name_plan, subscriptions.max_per_owner(at), &context);
        let status = if product.lists.errors.is_empty() {
            ImportStatus::Complete
        } else {
            ImportStatus::Closed
        };
        let errors = product.lists.errors.into_iter().map(|error| (None, error)).collect();
        let entry = Entry {
            object: plan.object.clone(),
            ids: vec![product.named.id],
            path: None,
            operations: 0,
            status,
            errors,
            notes: product.notes,
        };
        files.push(manifest::file(
            "products",
            &plan.object,
            manifest("Product", &plan.object, annotations(&entry), spec),
        ));
        report.products.push(entry);
    }
    let found = KnownSecrets::new(secrets.values());
    let hide = |text: &str| found.hide(&resources.known_secrets.hide(text));
    for (plan, entry) in name_plan.apis.iter().zip(&mut report.apis) {
        files.extend(document(plan, entry, &hide));
    }
    files.append(&mut subscriptions.files);
    files.iter_mut().filter(|file| found.appear_in(&file.text)).for_each(|file| {
        let line =
            |line: &str| if line.trim_start().starts_with('#') { hide(line) } else { line.into() };
        file.text = file.text.split_inclusive('\n').map(line).collect();
    });
    let (accounts, rows) = std::mem::take(&mut secrets.identities).finish();
    files.extend(accounts);
    report.accounts = rows;
    let (mut secrets, missing_secrets) = secrets.finish(options.keeps_secrets);
    report.left_out.extend(subscriptions.left_out);
    (report.subscriptions, report.missing_secrets, report.secrets) =
        (subscriptions.rows, missing_secrets, secrets.len());
    report.has_large_files = files.iter().any(|file| file.text.len() > 200 * 1024);
    files.push(kustomization(&files));
    files.push(File { path: "README.md".into(), text: hide(&report.markdown()) });
    secrets.extend(options.keeps_secrets.then(|| kustomization(&secrets)));
    AzureImport { files, secrets, summary: report.summary() }
}

fn counting_scopes<'a>(
    apis: &'a mut [ApiDraft],
    products: &'a mut [ProductDraft],
    plan: &'a NamePlan,
    key_names: &'a BTreeSet<String>,
) -> Vec<counters::Scope<'a>> {
    let place = |namespace: &'a str| counters::Place { namespace, key_names };
    let of_apis =
        apis.iter_mut().zip(&plan.apis).map(|(ApiDraft { lists, operations, notes, .. }, plan)| {
            let lists = operations
                .iter_mut()
                .map(|operation| &mut operation.lists)
                .chain([lists])
                .collect();
            counters::Scope { place: place(&plan.object.namespace), lists, notes }
        });
    let of_products = products.iter_mut().map(|ProductDraft { lists, notes, .. }| {
        counters::Scope { place: place(&plan.namespace), lists: vec![lists], notes }
    });
    of_apis.chain(of_products).collect()
}

/// An Api in a closed Product is at most partial, since that Product's keys get 501.
fn api_entry(api: &ApiDraft, plan: &ApiPlan, products: &[ProductDraft]) -> Entry {
    let closed = plan.members[0]
        .products
        .iter()
        .map(|at| &products[*at])
        .filter(|own| !own.lists.errors.is_empty());
    let note = |own: &ProductDraft| {
        Finding::note(format!(
            "Calls by way of the Product {} get 501 while that is closed.",
            code_span(&own.named.name)
        ))
    };
    let of_products = Vec::from_iter(closed.map(note));
    let of_api = api.lists.errors.iter().map(|error| (None, error.clone()));
    let of_operations = api.operations.iter().flat_map(|operation| {
        operation.lists.errors.iter().map(|error| (Some(operation.name.clone()), error.clone()))
    });
    Entry {
        object: plan.object.clone(),
        ids: plan.members.iter().map(|member| member.api.resource.id.clone()).collect(),
        path: Some(plan.path.clone()),
        operations: api.operations.len(),
        status: if of_products.is_empty() {
            api.status()
        } else {
            api.status().min(ImportStatus::Partial)
        },
        errors: of_api.chain(of_operations).collect(),
        notes: [api.notes.clone(), of_products].concat(),
    }
}

fn annotations(entry: &Entry) -> Yaml {
    Yaml::of(AZURE_ID, entry.ids.join(",")).with("keygate.dev/import", entry.status.label())
}

/// An Api has one ApiDocument. If several versions share the Api, the last version's document is
/// used.
fn document(plan: &ApiPlan, entry: &mut Entry, hide: &dyn Fn(&str) -> String) -> Option<File> {
    let (member, original) = plan
        .members
        .iter()
        .rev()
        .find_map(|member| Some((member, member.outline.document.as_ref()?)))?;
    let text = hide_in_specification(&hide(original));
    let is_valid = text == *original || crate::openapi::read(&text).is_ok();
    let Some(spec) = manifest::document(&plan.object.name, &text).filter(|_| is_valid) else {
        let message = "Its specification is too large for an ApiDocument, or holds secrets that cannot be taken out.";
        entry.notes.push(Finding::new(message, "The portal lists its operations even so."));
        return None;
    };
    let id = Yaml::of(AZURE_ID, &member.api.resource.id);
    Some(manifest::file("documents", &plan.object, manifest("ApiDocument", &plan.object, id, spec)))
}

fn kustomization(files: &[File]) -> File {
    let mut paths: Vec<_> = files.iter().map(|file| file.path.clone()).collect();
    paths.sort();
    let head =
        Yaml::of("apiVersion", "kustomize.config.k8s.io/v1beta1").with("kind", "Kustomization");
    File { path: "kustomization.yaml".into(), text: head.with("resources", paths).document() }
}
