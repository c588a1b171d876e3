//! The policies that can only be written once the operation is known, whichever scope has them.

use super::effective_policy;
use super::lists::PolicyLists;
use super::outline::Operation;
use crate::finding::Finding;
use crate::policy::{Action, Check, Condition, Policy, Stage, Step, period, refusal};
use crate::yaml::Yaml;

/// `scopes` are the operation's policy, the API's and the global one.
pub(super) fn add(
    lists: &mut PolicyLists,
    notes: &mut Vec<Finding>,
    operation: &Operation,
    scopes: &[&Policy],
) {
    let inbound = effective_policy::steps(scopes, Stage::Inbound);
    validation(lists, operation, &inbound);
    let backend = effective_policy::steps(scopes, Stage::Backend);
    lists.inbound.extend(backend.into_iter().filter(|step| step.kind().is_some()).cloned());
    if matches!(&*operation.route.method, "GET" | "*") {
        cache(lists, notes, &inbound, &effective_policy::steps(scopes, Stage::Outbound));
    }
}

fn validation(lists: &mut PolicyLists, operation: &Operation, inbound: &[&Step]) {
    let mut first = Vec::new();
    for (at, step) in inbound.iter().enumerate() {
        let Action::Validate(rule) = &step.action else { continue };
        let checks = rule.checks(&operation.request).unwrap_or_else(|error| {
            lists.errors.push(error.at(&step.location));
            Vec::new()
        });
        let as_step = |(when, check)| {
            let action = match check {
                Check::Refuse(message) => Action::Policy("returnResponse", refusal(400, message)),
                Check::Validate(fields) => Action::Policy("validateJson", fields),
            };
            Step {
                action,
                when: [step.when.clone(), vec![Condition::Cel(when)]].concat(),
                ..Step::clone(step)
            }
        };
        let steps = Vec::from_iter(checks.into_iter().map(as_step));
        match lists.inbound.iter().position(|own| own == *step) {
            Some(own) => drop(lists.inbound.splice(own..=own, steps)),
            None if steps.is_empty() => {}
            // It moves from a wider scope to the start of the operation's list, past that scope's later steps.
            None if inbound[at + 1..]
                .iter()
                .all(|later| lists.inbound.contains(later) || step.commutes_with(later)) =>
            {
                first.extend(steps)
            }
            None => {
                let message = "`validate-content` has to run before a policy of its scope that changes the body, or responds.";
                lists
                    .errors
                    .push(Finding::new(message, "Move both to the operation.").at(&step.location));
            }
        }
    }
    lists.inbound.splice(..0, first);
}

fn cache(lists: &mut PolicyLists, notes: &mut Vec<Finding>, inbound: &[&Step], outbound: &[&Step]) {
    let lookup = inbound.iter().find_map(|step| {
        if let Action::CacheLookup(own) = &step.action { Some((step, own)) } else { None }
    });
    let Some((step, lookup)) = lookup else { return };
    let Some(seconds) = outbound
        .iter()
        .find_map(|step| if let Action::CacheStore(own) = step.action { Some(own) } else { None })
    else {
        return notes.push(
            Finding::note("`cache-lookup` is left out, since no `cache-store` goes with it.")
                .at(&step.location),
        );
    };
    let fields = Yaml::of("duration", period(seconds))
        .with("by", lookup.by)
        .with_nonempty("varyByHeaders", lookup.headers.clone());
    lists.inbound.push(Step { action: Action::Policy("cache", fields), ..Step::clone(step) });
    if let Some(directives) = &lookup.directives {
        let header = Yaml::of("name", "Cache-Control")
            .with("values", vec![format!("{directives}, max-age={seconds}")]);
        let is_cached =
            r#"response.status == 200 && responseHeader("Cache-Status").matches("hit|miss")"#;
        let when = vec![Condition::Cel(is_cached.into())];
        lists.outbound.insert(
            0,
            Step { when, ..Step::new(Action::Policy("setHeader", header), &step.location) },
        );
    }
}
