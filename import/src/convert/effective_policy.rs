//! The course of one operation's calls through Azure's scopes: what runs, whether each step finds
//! what it took for granted, and where the call is sent.

use crate::csharp::{Thing, field};
use crate::finding::{Finding, code};
use crate::policy::{
    Action, Condition, Cors, Credential, Policy, Slot, Stage, Step, Target, overlap,
};
use crate::yaml::Yaml;

const MOST_WAYS: usize = 24;

/// The steps that run, in Azure's order. `scopes` go from the narrowest.
pub(super) fn steps<'a>(scopes: &[&'a Policy], stage: Stage) -> Vec<&'a Step> {
    let Some((own, wider)) = scopes.split_first() else { return Vec::new() };
    let section = own.at(stage);
    let inherited = if section.has_base { steps(wider, stage) } else { Vec::new() };
    section.before.iter().chain(inherited).chain(&section.after).collect()
}

/// Each scope was translated by itself, on assumptions about the others. This tests them.
pub(super) fn verify(steps: &[&Step], parameters: &[String]) -> Result<(), Finding> {
    for (at, step) in steps.iter().enumerate() {
        let written = || steps[..at].iter().flat_map(|earlier| &earlier.writes);
        for read in &step.reads {
            let why = match read {
                Thing::Variable(name, assumed) => {
                    let differs = |thing: &Thing| match thing {
                        Thing::Variable(own, set) if own == name => {
                            set.of_type != assumed.of_type
                                || set.may_be_null && !assumed.may_be_null
                        }
                        _ => false,
                    };
                    written().any(differs).then(|| {
                        format!("reads the variable {} as other than it is set", code(name))
                    })
                }
                Thing::Token(_) => {
                    let last = steps[..at]
                        .iter()
                        .rev()
                        .find(|earlier| earlier.kind() == Some("validateJwt"));
                    let is_sure = |check: &&&Step| {
                        check.writes.contains(read)
                            && check.when.iter().all(|c| step.when.contains(c))
                    };
                    last.filter(is_sure)
                        .is_none()
                        .then(|| "reads a token that may not be the one last validated".into())
                }
                Thing::Method | Thing::OriginalQuery(_) => {
                    written().any(|thing| overlap(thing, read)).then(|| {
                        "reads the method or the original query after a policy has changed it"
                            .into()
                    })
                }
                Thing::Parameter(name) => (!parameters.contains(name)).then(|| {
                    format!("needs the parameter {}, which the operation lacks", code(name))
                }),
                _ => None,
            };
            if let Some(why) = why {
                return Err(Finding::new(
                    format!("A policy {why}."),
                    "Check what it reads, and write that in CEL.",
                )
                .at(&step.place));
            }
        }
    }
    Ok(())
}

/// Where the calls go for which `when` holds. Of several ways, the last that holds is taken.
#[derive(Clone, PartialEq, Eq)]
pub(super) struct Way {
    pub when: Vec<Condition>,
    pub target: Target,
}

/// A way, with the credentials that policies have added apart from its backend's own.
type Partial = (Way, Vec<Credential>);

/// keygate has credentials on backends alone, so each mix of address and credentials is one.
pub(super) fn ways(inbound: &[&Step], start: &Target) -> Result<Vec<Way>, Finding> {
    let mut all: Vec<Partial> = vec![(Way { when: Vec::new(), target: start.clone() }, Vec::new())];
    for step in inbound {
        let mut changed = Vec::new();
        for earlier in all.iter().filter(|(way, _)| {
            !way.when.iter().any(|own| step.when.iter().any(|c| c.excludes(own)))
        }) {
            let mut later = after(earlier, step)?;
            let is_changed = later != *earlier;
            later.0.when.extend(step.when.iter().filter(|c| !earlier.0.when.contains(c)).cloned());
            changed.push((later, is_changed));
        }
        if changed.iter().all(|(_, is_changed)| !is_changed) {
            continue;
        }
        for (later, _) in changed {
            all.retain(|(earlier, _)| !later.0.when.iter().all(|c| earlier.when.contains(c)));
            all.push(later);
        }
        if all.len() > MOST_WAYS || step.when.iter().any(|c| matches!(c, Condition::Holds(_))) {
            let what = "Its backend and credentials are chosen in too many ways.";
            return Err(Finding::new(what, "Write its `backends`, and a `setBackend` for each.")
                .at(&step.place));
        }
    }
    let whole = |(mut way, mut added): Partial| {
        added.retain(|own| {
            !way.target.credentials.iter().any(|other| other.slot.is_like(&own.slot))
        });
        way.target.credentials.extend(added);
        way
    };
    Ok(all.into_iter().map(whole).collect())
}

fn after((way, added): &Partial, step: &Step) -> Result<Partial, Finding> {
    let (mut way, mut added) = (way.clone(), added.clone());
    let is_about = |thing: &Thing, credential: &Credential| match (thing, &credential.slot) {
        (Thing::Header(name), slot) => slot.is_like(&Slot::Header(name.clone())),
        (Thing::Query(name), Slot::Query(own)) => name.eq_ignore_ascii_case(own),
        _ => false,
    };
    let has = |things: &[Thing], added: &[Credential]| {
        added.iter().any(|own| things.iter().any(|thing| is_about(thing, own)))
    };
    let keeps = step.field("existsAction").is_some_and(|action| *action != "Delete".into());
    if has(&step.reads, &added) || keeps && has(&step.writes, &added) {
        let what = "A policy reads or adds to a secret that an earlier one has set.";
        return Err(Finding::new(what, "Credentials go on last here, where no policy sees them.")
            .at(&step.place));
    }
    match &step.action {
        Action::SendTo(target) => way.target = target.clone(),
        Action::SendWith(credential) => {
            added.retain(|own| !own.slot.is_like(&credential.slot));
            added.push(credential.clone());
        }
        _ if step.field("copyUnmatchedParams").is_some() => {
            added.retain(|own| !matches!(own.slot, Slot::Query(_)))
        }
        _ => added.retain(|own| !step.writes.iter().any(|thing| is_about(thing, own))),
    }
    Ok((way, added))
}

/// A rewrite drops the template's own query fields. One that may not have been in Azure's template,
/// and that nothing else takes up, is put back.
pub(super) fn kept_fields(presumed: &[String], inbound: &[&Step]) -> Vec<Step> {
    let rewrites: Vec<_> =
        inbound.iter().filter(|step| step.kind() == Some("rewriteUri")).collect();
    let Some(first) = rewrites
        .first()
        .filter(|_| rewrites.iter().all(|step| step.field("copyUnmatchedParams").is_none()))
    else {
        return Vec::new();
    };
    let put_back = |name: &String| {
        let value = field("request.params", name);
        let is_taken_up = inbound.iter().any(|step| {
            step.reads.contains(&Thing::Parameter(name.clone()))
                || step.writes.contains(&Thing::Query(name.to_lowercase()))
                || step.item().is_some_and(|item| item.has_text(&|text| text.contains(&value)))
        });
        let fields = Yaml::of("name", name).with("expression", value).with("existsAction", "Skip");
        (!is_taken_up).then(|| Step::new(Action::Policy("setQueryParameter", fields), &first.place))
    };
    presumed.iter().filter_map(put_back).collect()
}

pub(super) fn one_cors(inbound: &[&Step], faults: &mut Vec<Finding>) -> Option<Step> {
    let mut so_far: Option<(Cors, &Step)> = None;
    for step in inbound {
        let Action::Cors(next) = &step.action else { continue };
        match so_far.as_ref().map_or(Some(next.clone()), |(cors, _)| cors.then(next)) {
            Some(both) => so_far = Some((both, step)),
            None => {
                let what = "Two `cors` policies give different origins different rights, and only the first is written.";
                faults.push(
                    Finding::new(what, "Write one `cors` that suits them all.").at(&step.place),
                );
            }
        }
    }
    so_far.map(|(cors, step)| Step::new(Action::Cors(cors), &step.place))
}
