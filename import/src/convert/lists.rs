//! The policy lists of one Api, Product or operation, and the 501 response that closes them.

use crate::finding::{Finding, Location};
use crate::policy::{Action, Cors, Stage, Step, refusal};
use crate::yaml::Yaml;

/// The end of the message in the 501 response of a closed operation, Api or Product. Gateways get
/// no annotations, so `explain` and `dev` recognise the response by this text.
pub const CLOSED_MESSAGE: &str = "has not been moved yet.";

const MAX_POLICIES: usize = 32;
pub(super) const DIRECTIONS: [Stage; 3] = [Stage::Inbound, Stage::Outbound, Stage::OnError];

#[derive(Clone, Default)]
pub(super) struct PolicyLists {
    pub inbound: Vec<Step>,
    pub outbound: Vec<Step>,
    pub on_error: Vec<Step>,
    /// Any error closes the Api, Product or operation.
    pub errors: Vec<Finding>,
}

impl PolicyLists {
    pub(super) fn at(&mut self, stage: Stage) -> &mut Vec<Step> {
        match stage {
            Stage::Inbound | Stage::Backend => &mut self.inbound,
            Stage::Outbound => &mut self.outbound,
            Stage::OnError => &mut self.on_error,
        }
    }

    pub(super) fn steps_mut(&mut self) -> impl Iterator<Item = &mut Step> {
        self.inbound.iter_mut().chain(&mut self.outbound).chain(&mut self.on_error)
    }

    pub(super) fn counts_tokens(&self) -> bool {
        self.inbound.iter().any(|step| step.is_limit() && step.field("tokens").is_some())
    }

    /// Puts these `cors` policies first. `options` are further fields for each.
    pub(super) fn add_cors(&mut self, all: &[Cors], options: &Yaml, location: &Location) {
        let step = |cors: &Cors| {
            Step::new(Action::Policy("cors", cors.fields().and(options.clone())), location)
        };
        self.inbound.splice(..0, all.iter().map(step));
    }

    /// Drops the steps that are not list items, and the steps beyond a list's limit. Going over the
    /// limit is an error.
    pub(super) fn finalize(&mut self, notes: &mut Vec<Finding>) {
        for stage in DIRECTIONS {
            self.at(stage).retain(|step| step.kind().is_some());
            if self.at(stage).len() > MAX_POLICIES {
                let note = |step: Step| {
                    Finding::note("There is no room for this log field, so it is left out.")
                        .at(&step.location)
                };
                notes.extend(
                    self.at(stage)
                        .extract_if(.., |step| step.kind() == Some("setLogField"))
                        .map(note),
                );
            }
            if let Some(location) =
                self.at(stage).get(MAX_POLICIES).map(|first| first.location.clone())
            {
                let message = format!(
                    "It comes to over {MAX_POLICIES} `{}` policies, and only the first are written.",
                    stage.name()
                );
                self.errors.push(
                    Finding::new(
                        message,
                        "Join some with expressions, or move some to another scope.",
                    )
                    .at(&location),
                );
                self.at(stage).truncate(MAX_POLICIES);
            }
        }
        if !self.errors.is_empty() && self.inbound.len() == MAX_POLICIES {
            let last = self.inbound.pop().map(|step| step.location).unwrap_or_default();
            self.errors.push(
                Finding::new(
                    "There is no room for its policies from here on.",
                    "Write them once it is open.",
                )
                .at(&last),
            );
        }
        self.errors.sort();
        self.errors.dedup();
    }

    /// The value of the field `policies`. `scope` is what the 501 response calls the closed scope.
    pub(super) fn yaml(&self, scope: &str, hide: &dyn Fn(&str) -> String) -> Yaml {
        let closing = (!self.errors.is_empty()).then(|| {
            let response =
                Yaml::of("returnResponse", refusal(501, &format!("This {scope} {CLOSED_MESSAGE}")));
            Yaml::Commented(hide(&self.comment()), response.into())
        });
        let inbound: Vec<_> = closing.into_iter().chain(items(&self.inbound)).collect();
        Yaml::map()
            .with_nonempty("inbound", inbound)
            .with_nonempty("outbound", items(&self.outbound))
            .with_nonempty("onError", items(&self.on_error))
    }

    fn comment(&self) -> String {
        let mut text = String::from(
            "Closed by the import. Replace what follows, or do without it. Then remove this item.\n",
        );
        for error in &self.errors {
            let location =
                error.location.as_ref().map(|location| format!("{location}\n")).unwrap_or_default();
            text += &format!("\n{location}{}\n{}\n", error.message, error.remedy);
            error.original.lines().for_each(|line| text += &format!("  {line}\n"));
        }
        text
    }
}

/// The steps as list items. Limits get names if there are several of one kind, as keygate requires.
fn items(steps: &[Step]) -> Vec<Yaml> {
    let named = |(at, step): (usize, &Step)| {
        let same_kind_count = |all: &[Step]| {
            all.iter().filter(|other| step.is_limit() && other.kind() == step.kind()).count()
        };
        let name = (same_kind_count(steps) > 1)
            .then(|| format!("limit-{}", same_kind_count(&steps[..=at])));
        step.with_first(Yaml::map().with_some("name", name)).item()
    };
    steps.iter().enumerate().filter_map(named).collect()
}

/// The fields that every `cors` of an Api or a Product gets.
pub(super) fn cors_options(is_one_of_several: bool, has_options_operation: bool) -> Yaml {
    Yaml::map()
        .with_some("firstMatch", is_one_of_several.then_some(true))
        .with_some("forwardPreflights", has_options_operation.then_some(true))
}

/// The first step of `earlier` that cannot be moved after all the steps of `later`.
pub(super) fn first_order_conflict<'a>(
    earlier: &'a [Step],
    later: impl Iterator<Item = &'a Step> + Clone,
) -> Option<&'a Step> {
    earlier.iter().find(|step| !later.clone().all(|other| step.commutes_with(other)))
}

pub(super) fn out_of_order(step: &Step) -> Finding {
    let remedy = "A Product's policies run first here. Move this one to the Product, or decide that the order does not matter.";
    Finding::new("A policy has to run before a product's.", remedy).at(&step.location)
}
