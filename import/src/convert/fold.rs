//! Folds Azure's four policy scopes into keygate's three, for one API.
//!
//! Azure runs an operation's policies up to `<base />`, then the API's and the product's likewise,
//! then the global policies. It then runs the policies after each `<base />`, from the widest scope
//! to the narrowest. keygate runs the Product's policies, then the Api's, then the operation's.
//!
//! So the global policies go into the Api, and the policies of a scope that is not always inherited
//! get a `when`. If two policies would swap places and their order matters, the scope is closed.

use std::collections::BTreeSet;

use super::backend_resolution::{self, BackendChoice};
use super::context::ConversionContext;
use super::lists::{DIRECTIONS, PolicyLists, first_order_conflict, out_of_order};
use super::member::MemberApi;
use super::outline::Operation;
use super::product::ProductDraft;
use super::{effective_policy, per_operation};
use crate::csharp::{TranslationContext, quote};
use crate::export::Fields;
use crate::finding::{Finding, code_span};
use crate::policy::{self, Action, Condition, Cors, Policy, Stage, Step, Target};
use crate::route::Route;

pub(super) struct OperationDraft {
    pub name: String,
    pub route: Route,
    /// The route without its presumed query parameters. Only set for an operation that has such
    /// parameters and its own policies.
    pub route_without_presumed: Option<Route>,
    pub lists: PolicyLists,
    /// Empty if the operation never forwards a call.
    pub backend_choices: Vec<BackendChoice>,
    pub cors: Vec<Cors>,
    /// For each of `DIRECTIONS`: whether the operation inherits the API's policies, and whether
    /// it inherits the product's.
    pub inherits: [[bool; 2]; 3],
}

/// An API's policy lists and operations, with the global policy folded in.
#[derive(Default)]
pub(super) struct FoldedApi {
    /// Steps that run first, even for an operation that does not inherit the API's policies.
    pub first: PolicyLists,
    pub lists: PolicyLists,
    pub operations: Vec<OperationDraft>,
    pub target: Target,
    pub timeouts: BTreeSet<u64>,
    pub notes: Vec<Finding>,
    /// The notes about the global policy.
    pub global_notes: Vec<Finding>,
}

struct Scopes<'a> {
    global: Policy,
    api: Policy,
    products: Vec<&'a ProductDraft>,
    /// The errors to report if a call needs the API's `serviceUrl`, and that is missing or unusable.
    no_backend: Vec<Finding>,
    has_no_url: bool,
}

pub(super) fn fold(
    member: &MemberApi,
    products: &[ProductDraft],
    context: &ConversionContext,
) -> FoldedApi {
    let (resources, resource, outline) = (context.resources, &member.api.resource, &member.outline);
    let products: Vec<_> = member.products.iter().map(|at| &products[*at]).collect();
    let named_products: Vec<_> = products.iter().map(|product| product.named.clone()).collect();
    let examples: Vec<_> =
        outline.operations.iter().map(|operation| operation.examples.clone()).collect();
    let mut translation_context = TranslationContext {
        apis: std::slice::from_ref(&member.named),
        products: &named_products,
        operations: &member.named.operations,
        may_have_no_key: resource.flag("subscriptionRequired") == Some(false)
            || products.iter().any(|product| product.is_open),
        estate: context.estate.clone(),
        ..TranslationContext::default()
    };
    let global = policy::translate(
        resources.export.service.policy.as_ref(),
        "global",
        resources,
        &mut translation_context,
        &examples,
    );
    translation_context
        .variables
        .extend(products.iter().flat_map(|product| product.variables.clone()));
    let api = policy::translate(
        resource.policy.as_ref(),
        "api",
        resources,
        &mut translation_context,
        &examples,
    );

    let no_url = Finding::new(
        "It has no backend's address.",
        "Write `serviceUrl`. APIOps may have it in a file for `--configuration`.",
    );
    let url = Some(resource.text("serviceUrl"))
        .filter(|url| !url.trim().is_empty())
        .ok_or(no_url.clone());
    let url = url
        .and_then(|url| resources.named_values.substitute(url, false))
        .map_err(|error| vec![error]);
    let target = url.and_then(|url| Target::of_url(&url, resources));
    let no_backend = target.as_ref().err().cloned().unwrap_or(vec![no_url]);
    let no_backend = no_backend.into_iter().map(|error| error.at(&resource.location)).collect();
    let scopes = Scopes {
        global,
        api,
        products,
        no_backend,
        has_no_url: resource.text("serviceUrl").trim().is_empty(),
    };
    let mut folded = FoldedApi {
        target: target.unwrap_or_default(),
        notes: outline.notes.clone(),
        ..FoldedApi::default()
    };
    folded.first.inbound.clone_from(&outline.guards);
    folded
        .lists
        .errors
        .extend(outline.errors.iter().chain(&resources.export.service.errors).cloned());
    folded.add_api(&scopes);
    for (at, operation) in outline.operations.iter().enumerate() {
        let parameters = operation.route.parameters();
        let mut translation_context = TranslationContext {
            operations: &member.named.operations[at..=at],
            parameters: Some(&parameters),
            ..translation_context.clone()
        };
        let policy = policy::translate(
            operation.policy,
            "operation",
            resources,
            &mut translation_context,
            &examples[at..=at],
        );
        folded.add_operation(&member.named.operations[at].name, operation, &policy, &scopes);
    }
    folded.close_if_no_backend(&scopes.no_backend[0]);
    for unmatched in &outline.unmatched_operations {
        let policy = policy::translate(
            unmatched.policy.as_ref(),
            "operation",
            resources,
            &mut translation_context.clone(),
            &[],
        );
        if !policy.only_inherits() || !unmatched.errors.is_empty() {
            let message = format!(
                "The operation {} has a policy, and is none of those that are written.",
                code_span(&unmatched.id)
            );
            folded.lists.errors.push(
                Finding::new(message, "Find the calls that it was for, and write it there.")
                    .at(&unmatched.location),
            );
        } else if !unmatched.properties.is_object() {
            folded.notes.push(
                Finding::note(format!(
                    "The operation {} is not in the specification, and is left out.",
                    code_span(&unmatched.id)
                ))
                .at(&unmatched.location),
            );
        }
    }
    folded
}

impl FoldedApi {
    fn add_api(&mut self, Scopes { global, api, products, .. }: &Scopes) {
        self.lists.errors.extend(api.errors().cloned());
        self.notes.extend(api.notes().cloned());
        for stage in Stage::ALL.into_iter().filter(|stage| api.at(*stage).has_base) {
            self.lists.errors.extend(global.at(stage).errors.iter().cloned());
            self.global_notes.extend(global.at(stage).notes.iter().cloned());
        }
        for stage in DIRECTIONS {
            let (section, mut list) = (api.at(stage), api.at(stage).before.clone());
            if section.has_base {
                let wider: Vec<_> = global.at(stage).steps().cloned().collect();
                let (inheriting, not_inheriting): (Vec<&&ProductDraft>, Vec<_>) =
                    products.iter().partition(|product| product.policy.at(stage).has_base);
                let not_inheriting: Vec<_> = not_inheriting
                    .iter()
                    .map(|product| format!("!{}", Condition::named("product", &product.named.name)))
                    .collect();
                let when = (!not_inheriting.is_empty())
                    .then(|| Condition::Cel(not_inheriting.join(" && ")));
                list.extend(wider.iter().map(|step| step.only_if(when.as_ref())));
                let late = first_order_conflict(
                    &wider,
                    inheriting.iter().flat_map(|product| &product.policy.at(stage).after),
                );
                let early = first_order_conflict(
                    &section.before,
                    products.iter().flat_map(|product| product.policy.at(stage).steps()),
                );
                self.lists.errors.extend(late.or(early).map(out_of_order));
            }
            list.extend(section.after.iter().cloned());
            *self.lists.at(stage) = list;
        }
    }

    fn add_operation(
        &mut self,
        name: &str,
        operation: &Operation,
        policy: &Policy,
        scopes: &Scopes,
    ) {
        let mut lists = PolicyLists {
            errors: operation.errors.iter().chain(policy.errors()).cloned().collect(),
            ..PolicyLists::default()
        };
        self.notes.extend(policy.notes().cloned());
        let inherits = DIRECTIONS.map(|stage| {
            [policy.at(stage).has_base, policy.at(stage).has_base && scopes.api.at(stage).has_base]
        });
        for (stage, [from_api, from_product]) in DIRECTIONS.into_iter().zip(inherits) {
            let section = policy.at(stage);
            let of_products = scopes
                .products
                .iter()
                .filter(|_| from_product)
                .flat_map(|product| product.policy.at(stage).steps());
            lists
                .errors
                .extend(first_order_conflict(&section.before, of_products).map(out_of_order));
            if from_api
                && first_order_conflict(&section.before, self.lists.at(stage).iter()).is_some()
            {
                let when = Condition::Equals("operation".into(), quote(name));
                self.first
                    .at(stage)
                    .extend(section.before.iter().map(|step| step.only_if(Some(&when))));
            } else {
                lists.at(stage).clone_from(&section.before);
            }
            lists.at(stage).extend(section.after.iter().cloned());
        }
        let inbound =
            effective_policy::steps(&[policy, &scopes.api, &scopes.global], Stage::Inbound);
        lists
            .inbound
            .extend(effective_policy::restore_query_fields(&operation.presumed_query, &inbound));
        let cors = effective_policy::merged_cors(inbound);
        per_operation::add(
            &mut lists,
            &mut self.notes,
            operation,
            &[policy, &scopes.api, &scopes.global],
        );
        let backend_choices =
            self.backend_choices(operation, policy, scopes).unwrap_or_else(|errors| {
                if !lists.errors.iter().chain(&self.lists.errors).any(may_hide_a_backend) {
                    lists
                        .errors
                        .extend(errors.into_iter().map(|error| error.at(&operation.location)));
                }
                Vec::new()
            });
        let route_without_presumed =
            (!operation.presumed_query.is_empty() && !policy.only_inherits()).then(|| {
                let mut bare = operation.route.clone();
                operation
                    .presumed_query
                    .iter()
                    .for_each(|name| bare.remove_query_field(&format!("{name}={{{name}}}")));
                bare
            });
        self.operations.push(OperationDraft {
            name: name.into(),
            route: operation.route.clone(),
            route_without_presumed,
            lists,
            backend_choices,
            cors,
            inherits,
        });
    }

    /// An operation with no backend failed in Azure too, so it only gets a note. But if no
    /// operation has a backend, the URL is probably supplied at deployment, so the Api is closed.
    fn close_if_no_backend(&mut self, no_backend: &Finding) {
        let is_unset = |choice: &BackendChoice| choice.target.url.is_empty();
        let is_in_doubt = |lists: &PolicyLists| lists.errors.iter().any(may_hide_a_backend);
        let lacking = self
            .operations
            .iter()
            .filter(|own| own.backend_choices.iter().any(is_unset) && !is_in_doubt(&own.lists));
        let lacking = Vec::from_iter(lacking.filter(|_| !is_in_doubt(&self.lists)));
        let forwarding = self.operations.iter().flat_map(|own| &own.backend_choices);
        if !lacking.is_empty()
            && lacking.len() == self.operations.len()
            && forwarding.clone().all(is_unset)
        {
            return self.lists.errors.push(no_backend.clone());
        }
        let message = |operation: &OperationDraft| {
            let which = if operation.backend_choices.iter().all(is_unset) {
                ""
            } else {
                " for the calls that no policy sends elsewhere"
            };
            format!(
                "The operation {} has no backend's address{which}. Those go to `{}` and fail with 502, where Azure gave 500.",
                code_span(&operation.name),
                Target::UNSET
            )
        };
        self.notes.extend(
            lacking
                .into_iter()
                .map(|operation| Finding { message: message(operation), ..no_backend.clone() }),
        );
    }

    /// The backend choices for calls with no product, followed by those for each product whose
    /// policies change the backend.
    fn backend_choices(
        &mut self,
        operation: &Operation,
        policy: &Policy,
        scopes: &Scopes,
    ) -> Result<Vec<BackendChoice>, Vec<Finding>> {
        let without_product =
            self.resolve_backends(&[policy, &scopes.api, &scopes.global], operation, scopes)?;
        let (mut special, mut others) = (Vec::new(), Vec::new());
        for product in scopes
            .products
            .iter()
            .filter(|product| product.lists.errors.is_empty() && !product.policy.only_inherits())
        {
            let for_product = self.resolve_backends(
                &[policy, &scopes.api, &product.policy, &scopes.global],
                operation,
                scopes,
            )?;
            if for_product != without_product && !for_product.is_empty() {
                let is_product = Condition::named("product", &product.named.name);
                others.push(Condition::Cel(format!("!{is_product}")));
                special.extend(for_product.into_iter().map(|choice| BackendChoice {
                    when: [vec![Condition::Cel(is_product.clone())], choice.when].concat(),
                    ..choice
                }));
            }
        }
        let without_product =
            without_product.into_iter().map(|choice| match choice.when.is_empty() {
                true => choice,
                false => BackendChoice { when: [others.clone(), choice.when].concat(), ..choice },
            });
        Ok(without_product.chain(special).collect())
    }

    fn resolve_backends(
        &mut self,
        path: &[&Policy],
        operation: &Operation,
        scopes: &Scopes,
    ) -> Result<Vec<BackendChoice>, Vec<Finding>> {
        let (mut inbound, parameters) =
            (effective_policy::steps(path, Stage::Inbound), operation.route.parameters());
        let backend = effective_policy::steps(path, Stage::Backend);
        inbound.extend(&backend);
        let responds = inbound.iter().position(|step| step.always_responds());
        inbound.truncate(responds.map_or(usize::MAX, |last| last + 1));
        let mut errors = Vec::new();
        for stage in [Stage::Outbound, Stage::OnError] {
            let later = effective_policy::steps(path, stage)
                .into_iter()
                .filter(|_| responds.is_none() || stage == Stage::OnError);
            errors.extend(effective_policy::verify(
                &Vec::from_iter(inbound.iter().copied().chain(later)),
                &parameters,
            ));
        }
        let is_forward = |step: &&&Step| matches!(step.action, Action::Forward(_));
        let forwards = backend.iter().filter(is_forward).count();
        let last = backend.iter().rfind(|step| !step.is_dispensable()).filter(|_| forwards == 1);
        let choices = match last.map(|step| &step.action) {
            _ if responds.is_some() && !inbound.iter().any(|step| is_forward(&step)) => {
                Ok(Vec::new())
            }
            Some(Action::Forward(forwarding)) => {
                self.timeouts.insert(forwarding.timeout);
                backend_resolution::backend_choices(&inbound, &self.target, forwarding)
            }
            _ => Err(Finding::new(
                "Its `backend` sections forward a call twice, before another policy, or not at all.",
                "If the backend is not to be called, write a `returnResponse`.",
            )),
        };
        let choices = choices.map_err(|error| errors.push(error)).unwrap_or_default();
        if !scopes.has_no_url && choices.iter().any(|choice| choice.target.url.is_empty()) {
            errors.extend_from_slice(&scopes.no_backend);
        }
        if errors.is_empty() { Ok(choices) } else { Err(errors) }
    }
}

/// Whether the policy or the file that has this error might have chosen a backend, responded, or set
/// what a later policy reads. Another error may then only follow from this one.
fn may_hide_a_backend(error: &Finding) -> bool {
    let policies = "set-backend-service forward-request retry return-response mock-response choose include-fragment base validate-jwt validate-azure-ad-token";
    let name = error.original.trim_start_matches('<').split([' ', '>']).next().unwrap_or_default();
    policies.split(' ').any(|own| own == name)
        || name.is_empty() && !error.message.contains("does not know")
}
