//! An operation's effective policy: the steps of all scopes that run for it, in Azure's order.

use crate::csharp::{CallField, field};
use crate::finding::{Finding, code_span};
use crate::policy::{Action, Cors, Policy, Stage, Step, overlap};
use crate::yaml::Yaml;

/// The steps that run, in Azure's order. `scopes` are ordered from the narrowest to the widest.
pub(super) fn steps<'a>(scopes: &[&'a Policy], stage: Stage) -> Vec<&'a Step> {
    let Some((narrowest, wider)) = scopes.split_first() else { return Vec::new() };
    let section = narrowest.at(stage);
    let inherited = if section.has_base { steps(wider, stage) } else { Vec::new() };
    section.before.iter().chain(inherited).chain(&section.after).collect()
}

/// Each scope was translated separately, with assumptions about the other scopes. This function
/// checks those assumptions.
pub(super) fn verify(steps: &[&Step], parameters: &[String]) -> Vec<Finding> {
    let mut errors = Vec::new();
    for (at, step) in steps.iter().enumerate() {
        let written = || steps[..at].iter().flat_map(|earlier| &earlier.writes);
        for read in &step.reads {
            let reason = match read {
                CallField::Variable(name, assumed) => {
                    let differs = |call_field: &CallField| match call_field {
                        CallField::Variable(written_name, set) if written_name == name => {
                            set.of_type != assumed.of_type
                                || set.constant != assumed.constant
                                || set.may_be_null && !assumed.may_be_null
                        }
                        _ => false,
                    };
                    written().any(differs).then(|| {
                        format!("reads the variable {} as other than it is set", code_span(name))
                    })
                }
                CallField::Token(_) => {
                    let last = steps[..at]
                        .iter()
                        .rev()
                        .find(|earlier| earlier.kind() == Some("validateJwt"));
                    let always_precedes = |check: &&&Step| {
                        check.writes.contains(read)
                            && check.when.iter().all(|c| step.when.contains(c))
                    };
                    last.filter(always_precedes)
                        .is_none()
                        .then(|| "reads a token that may not be the one last validated".into())
                }
                CallField::Method | CallField::OriginalQuery(_) | CallField::OriginalHeader(_) | CallField::BackendPath => {
                    written().any(|call_field| overlap(call_field, read)).then(|| {
                        "reads the method, the key, the backend's path or the original query after a policy has changed it"
                            .into()
                    })
                }
                CallField::Parameter(name) => (!parameters.contains(name)).then(|| {
                    format!("needs the parameter {}, which the operation lacks", code_span(name))
                }),
                _ => None,
            };
            let error = |reason| {
                Finding::new(
                    format!("A policy {reason}."),
                    "Check what it reads, and write that in CEL.",
                )
            };
            errors.extend(
                reason
                    .filter(|_| !step.is_dispensable() || matches!(read, CallField::Variable(..)))
                    .map(|reason| error(reason).at(&step.location)),
            );
        }
    }
    errors
}

/// `rewriteUri` drops the query parameters that are in the URL template. Azure's template may not
/// have had the presumed parameters, so these steps restore each one that no policy uses.
pub(super) fn restore_query_fields(presumed_query: &[String], inbound: &[&Step]) -> Vec<Step> {
    let rewrites: Vec<_> =
        inbound.iter().filter(|step| step.kind() == Some("rewriteUri")).collect();
    let Some(first) = rewrites
        .first()
        .filter(|_| rewrites.iter().all(|step| step.field("copyUnmatchedParams").is_none()))
    else {
        return Vec::new();
    };
    let restore = |name: &String| {
        let value = field("request.params", name);
        let is_used = inbound.iter().any(|step| {
            step.reads.contains(&CallField::Parameter(name.clone()))
                || step.writes.contains(&CallField::Query(name.to_lowercase()))
                || step.item().is_some_and(|item| item.has_text(&|text| text.contains(&value)))
        });
        let fields = Yaml::of("name", name).with("expression", value).with("existsAction", "Skip");
        (!is_used).then(|| Step::new(Action::Policy("setQueryParameter", fields), &first.location))
    };
    presumed_query.iter().filter_map(restore).collect()
}

pub(super) fn merged_cors<'a>(inbound: impl IntoIterator<Item = &'a Step>) -> Vec<Cors> {
    Cors::merged(
        inbound
            .into_iter()
            .filter_map(|step| if let Action::Cors(own) = &step.action { Some(own) } else { None }),
    )
}
