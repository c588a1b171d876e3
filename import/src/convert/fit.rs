//! Fitting a Product's policies to its Apis, once those are drafted.

use super::api::ApiDraft;
use super::context::Context;
use super::lists::{DIRECTIONS, Lists};
use super::product::ProductDraft;
use super::roster::ProductPlan;
use crate::csharp::quote;
use crate::finding::{Finding, code};
use crate::policy::{Action, Condition, Step};
use crate::yaml::Yaml;

impl ProductDraft {
    /// Keeps its policies from the calls that do not inherit them, and squares its `cors` with theirs.
    pub(super) fn fit_to(&mut self, plan: &ProductPlan, apis: &mut [ApiDraft], context: &Context) {
        let mut positions: Vec<_> = plan.apis.iter().map(|(api, _)| *api).collect();
        positions.dedup();
        if let Some(at) =
            self.lists.inbound.iter().position(|step| matches!(step.action, Action::Cors(_)))
        {
            let step = self.lists.inbound.remove(at);
            let Action::Cors(own) = &step.action else { return };
            if let Some(other) = positions.iter().find(|api| !apis[**api].make_way_for(own)) {
                let what = format!(
                    "Its `cors` differs from that of the Api {}, and is left out.",
                    code(&apis[*other].name)
                );
                self.lists.faults.push(
                    Finding::new(
                        what,
                        "Every scope has to agree here. Write one `cors` for each Api.",
                    )
                    .at(&step.place),
                );
            } else {
                self.lists.inbound.insert(0, Step::new(own.action(), &step.place));
            }
        }
        for (direction, stage) in DIRECTIONS.into_iter().enumerate() {
            let exempt: Vec<_> =
                positions.iter().filter_map(|api| exemption(&apis[*api], direction)).collect();
            let when = (!exempt.is_empty()).then(|| Condition::Holds(exempt.join(" && ")));
            for step in self.lists.at(stage).iter_mut().filter(|step| step.kind() != Some("cors")) {
                *step = step.only_if(when.as_ref());
            }
        }
        self.lists.settle();
        let policies = Yaml::of("policies", self.lists.yaml("product", &str::to_owned));
        if let Err(why) = context.library.schema.check_api(&policies) {
            let what =
                format!("keygate does not take its policies, which are left out: {}.", code(&why));
            self.lists = Lists {
                faults: vec![
                    Finding::new(what, "Write them within keygate's rules.")
                        .at(&plan.product.own.place),
                ],
                ..Lists::default()
            };
        }
    }
}

/// CEL that is false for those of the Api's calls that do not inherit from a product.
fn exemption(api: &ApiDraft, direction: usize) -> Option<String> {
    let apart: Vec<_> = api
        .operations
        .iter()
        .filter(|operation| !operation.inherits[direction][1])
        .map(|operation| quote(&operation.name))
        .collect();
    let is_own = Condition::named("api", &api.name);
    match apart.len() {
        0 => None,
        all if all == api.operations.len() => Some(format!("!{is_own}")),
        _ => Some(format!("!({is_own} && operation in [{}])", apart.join(", "))),
    }
}
