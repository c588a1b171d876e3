//! Adapts a Product's policies to its Apis, once the Apis are drafted.

use super::api::ApiDraft;
use super::context::ConversionContext;
use super::lists::{DIRECTIONS, PolicyLists};
use super::name_plan::ProductPlan;
use super::product::ProductDraft;
use crate::csharp::quote;
use crate::finding::{Finding, code_span};
use crate::policy::{Action, Condition, Step};
use crate::yaml::Yaml;

impl ProductDraft {
    /// Gives the Product's policies a `when` that excludes the calls that do not inherit them, and
    /// checks that its `cors` agrees with each Api's.
    pub(super) fn fit_to(
        &mut self,
        plan: &ProductPlan,
        apis: &mut [ApiDraft],
        context: &ConversionContext,
    ) {
        let mut positions: Vec<_> = plan.apis.iter().map(|(api, _)| *api).collect();
        positions.dedup();
        if let Some(at) =
            self.lists.inbound.iter().position(|step| matches!(step.action, Action::Cors(_)))
        {
            let step = self.lists.inbound.remove(at);
            let Action::Cors(cors) = &step.action else { return };
            if let Some(other) = positions.iter().find(|api| !apis[**api].accept_product_cors(cors))
            {
                let message = format!(
                    "Its `cors` differs from that of the Api {}, and is left out.",
                    code_span(&apis[*other].name)
                );
                self.lists.errors.push(
                    Finding::new(
                        message,
                        "Every scope has to agree here. Write one `cors` for each Api.",
                    )
                    .at(&step.location),
                );
            } else {
                self.lists.inbound.insert(0, Step::new(cors.action(), &step.location));
            }
        }
        for (direction, stage) in DIRECTIONS.into_iter().enumerate() {
            let exempt: Vec<_> =
                positions.iter().filter_map(|api| exemption(&apis[*api], direction)).collect();
            let when = (!exempt.is_empty()).then(|| Condition::Cel(exempt.join(" && ")));
            for step in self.lists.at(stage).iter_mut().filter(|step| step.kind() != Some("cors")) {
                *step = step.only_if(when.as_ref());
            }
        }
        self.lists.finalize();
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
