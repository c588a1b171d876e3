//! Adapts a Product's policies to its Apis, once the Apis are drafted.

use super::api::ApiDraft;
use super::context::ConversionContext;
use super::effective_policy::merged_cors;
use super::lists::{DIRECTIONS, PolicyLists, cors_options};
use super::name_plan::ProductPlan;
use super::product::ProductDraft;
use crate::csharp::quote;
use crate::finding::{Finding, Location, code_span};
use crate::policy::{Condition, Cors};
use crate::yaml::Yaml;

impl ProductDraft {
    /// Gives the Product's policies a `when` that excludes the calls that do not inherit them, and
    /// fits its `cors` to each Api's.
    pub(super) fn fit_to(
        &mut self,
        plan: &ProductPlan,
        apis: &mut [ApiDraft],
        context: &ConversionContext,
    ) {
        let mut positions: Vec<_> = plan.apis.iter().map(|(api, _)| *api).collect();
        positions.dedup();
        let cors = merged_cors(&self.lists.inbound);
        if !cors.is_empty() {
            self.fit_cors(&cors, &positions, apis, &plan.product.resource.location);
        }
        positions.iter().for_each(|at| apis[*at].has_token_limit |= self.lists.counts_tokens());
        for (direction, stage) in DIRECTIONS.into_iter().enumerate() {
            let exempt: Vec<_> =
                positions.iter().filter_map(|api| exemption(&apis[*api], direction)).collect();
            let when = (!exempt.is_empty()).then(|| Condition::Cel(exempt.join(" && ")));
            for step in self.lists.at(stage).iter_mut().filter(|step| step.kind() != Some("cors")) {
                *step = step.only_if(when.as_ref());
            }
        }
        self.lists.finalize(&mut self.notes);
        let policies = Yaml::of("policies", self.lists.yaml("product", &str::to_owned));
        if let Err(reason) = context.resources.schema.check_api(&policies) {
            let message = format!(
                "keygate does not take its policies, which are left out: {}.",
                code_span(&reason)
            );
            self.lists = PolicyLists {
                errors: vec![
                    Finding::new(message, "Write them within keygate's rules.")
                        .at(&plan.product.resource.location),
                ],
                ..PolicyLists::default()
            };
        }
    }

    /// Where an Api has another `cors`, the first that lists the origin counts, as in Azure.
    fn fit_cors(
        &mut self,
        cors: &[Cors],
        positions: &[usize],
        apis: &mut [ApiDraft],
        location: &Location,
    ) {
        let fields = |all: &[Cors]| Vec::from_iter(all.iter().map(Cors::fields));
        let (mut is_one_of_several, mut has_options) = (cors.len() > 1, false);
        for at in positions {
            let api = &mut apis[*at];
            let mut others = api
                .operations
                .iter()
                .map(|own| &own.cors)
                .filter(|own| !own.is_empty() && fields(own) != fields(cors));
            let differs = others.clone().next().is_some();
            if others.any(|all| {
                all.iter().any(|own| cors.iter().any(|product| own.has_to_precede(product)))
            }) {
                let message = format!(
                    "Its `cors` gives an origin other rights than one that runs before it for the Api {}.",
                    code_span(&api.name)
                );
                self.lists.errors.push(
                    Finding::new(message, "List each origin in only one of them.").at(location),
                );
            }
            api.has_several_cors |= differs || cors.len() > 1;
            (is_one_of_several, has_options) =
                (is_one_of_several || differs, has_options || api.has_options_operation());
        }
        self.lists.add_cors(cors, &cors_options(is_one_of_several, has_options), location);
    }
}

/// CEL that is false for the Api's calls that do not inherit a product's policies.
fn exemption(api: &ApiDraft, direction: usize) -> Option<String> {
    let not_inheriting: Vec<_> = api
        .operations
        .iter()
        .filter(|operation| !operation.inherits[direction][1])
        .map(|operation| quote(&operation.name))
        .collect();
    let is_api = Condition::named("api", &api.name);
    match not_inheriting.len() {
        0 => None,
        all if all == api.operations.len() => Some(format!("!{is_api}")),
        _ => Some(format!("!({is_api} && operation in [{}])", not_inheriting.join(", "))),
    }
}
