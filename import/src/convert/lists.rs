//! The policy lists of one object or operation, and closing them.

use crate::finding::Finding;
use crate::policy::{Stage, Step, refusal};
use crate::yaml::Yaml;

/// Ends the message of the 501 that closes something. Gateways get no annotations, so this is how
/// `explain` and `dev` know such an answer.
pub const CLOSED_MESSAGE: &str = "has not been moved yet.";

const LONGEST: usize = 32;
pub(super) const DIRECTIONS: [Stage; 2] = [Stage::Inbound, Stage::Outbound];

#[derive(Clone, Default)]
pub(super) struct Lists {
    pub inbound: Vec<Step>,
    pub outbound: Vec<Step>,
    /// With any, it is closed.
    pub faults: Vec<Finding>,
}

impl Lists {
    pub(super) fn at(&mut self, stage: Stage) -> &mut Vec<Step> {
        if stage == Stage::Outbound { &mut self.outbound } else { &mut self.inbound }
    }

    /// Drops what is no item of a list, and what there is no room for.
    pub(super) fn settle(&mut self) {
        for stage in DIRECTIONS {
            self.at(stage).retain(|step| step.kind().is_some());
            if let Some(place) = self.at(stage).get(LONGEST).map(|first| first.place.clone()) {
                let what = format!(
                    "It comes to over {LONGEST} `{}` policies, and only the first are written.",
                    stage.name()
                );
                self.faults.push(
                    Finding::new(
                        what,
                        "Join some with expressions, or move some to another scope.",
                    )
                    .at(&place),
                );
                self.at(stage).truncate(LONGEST);
            }
        }
        if !self.faults.is_empty() && self.inbound.len() == LONGEST {
            let last = self.inbound.pop().map(|step| step.place).unwrap_or_default();
            self.faults.push(
                Finding::new(
                    "There is no room for its policies from here on.",
                    "Write them once it is open.",
                )
                .at(&last),
            );
        }
        self.faults.sort();
        self.faults.dedup();
    }

    /// As the field `policies`. `thing` is what is closed, if it is.
    pub(super) fn yaml(&self, thing: &str, hide: &dyn Fn(&str) -> String) -> Yaml {
        let closing = (!self.faults.is_empty()).then(|| {
            let answer =
                Yaml::of("returnResponse", refusal(501, &format!("This {thing} {CLOSED_MESSAGE}")));
            Yaml::Commented(hide(&self.comment()), answer.into())
        });
        let inbound: Vec<_> = closing.into_iter().chain(items(&self.inbound)).collect();
        Yaml::map().with_any("inbound", inbound).with_any("outbound", items(&self.outbound))
    }

    fn comment(&self) -> String {
        let mut text = String::from(
            "Closed by the import. Replace what follows, or do without it. Then remove this item.\n",
        );
        for fault in &self.faults {
            let place = fault.place.as_ref().map(|place| format!("{place}\n")).unwrap_or_default();
            text += &format!("\n{place}{}\n{}\n", fault.what, fault.remedy);
            fault.original.lines().for_each(|line| text += &format!("  {line}\n"));
        }
        text
    }
}

/// Two limits of one kind need names.
fn items(steps: &[Step]) -> Vec<Yaml> {
    let named = |(at, step): (usize, &Step)| {
        let alike = |all: &[Step]| {
            all.iter().filter(|other| step.is_limit() && other.kind() == step.kind()).count()
        };
        let name = (alike(steps) > 1).then(|| format!("limit-{}", alike(&steps[..=at])));
        step.with_first(Yaml::map().with_some("name", name)).item()
    };
    steps.iter().enumerate().filter_map(named).collect()
}

/// The first of `earlier` that cannot be put after all of `later`.
pub(super) fn clash<'a>(
    earlier: &'a [Step],
    later: impl Iterator<Item = &'a Step> + Clone,
) -> Option<&'a Step> {
    earlier.iter().find(|step| !later.clone().all(|other| step.commutes_with(other)))
}

pub(super) fn out_of_order(step: &Step) -> Finding {
    let remedy = "A Product's policies run first here. Move this one to the Product, or decide that the order does not matter.";
    Finding::new("A policy has to run before a product's.", remedy).at(&step.place)
}
