//! Follows an operation's effective policy to find the backend and credentials of each call.

use crate::csharp::CallField;
use crate::finding::Finding;
use crate::policy::{Action, Condition, Credential, Forwarding, Member, Slot, Step, Target};

const MAX_BACKEND_CHOICES: usize = 24;

/// The backend for the calls where `when` holds. If several choices hold, the last choice wins.
#[derive(Clone, PartialEq, Eq)]
pub(super) struct BackendChoice {
    pub when: Vec<Condition>,
    pub target: Target,
}

/// A choice, and the credentials that policies have added so far to those of its backend.
type PendingChoice = (BackendChoice, Vec<Credential>);

/// keygate only sets credentials on backends, so each combination of URL and credentials becomes a
/// separate backend.
pub(super) fn backend_choices(
    inbound: &[&Step],
    start: &Target,
    forwarding: &Forwarding,
) -> Result<Vec<BackendChoice>, Finding> {
    let mut all: Vec<PendingChoice> =
        vec![(BackendChoice { when: Vec::new(), target: start.clone() }, Vec::new())];
    for step in inbound {
        let mut changed = Vec::new();
        for earlier in all.iter().filter(|(choice, _)| {
            !choice.when.iter().any(|existing| step.when.iter().any(|c| c.excludes(existing)))
        }) {
            let mut later = apply_step(earlier, step)?;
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
        if all.len() > MAX_BACKEND_CHOICES
            || step.when.iter().any(|c| matches!(c, Condition::Cel(_)))
        {
            let message = "Its backend and credentials are chosen in too many ways.";
            return Err(Finding::new(
                message,
                "Write its `backends`, and a `setBackend` for each.",
            )
            .at(&step.location));
        }
    }
    let finished = |(mut choice, added): PendingChoice| {
        choice.target = with_retries(choice.target, forwarding)?;
        choice.target.add_credentials(&added);
        Ok(choice)
    };
    all.into_iter().map(finished).collect()
}

/// Attempts that go to one backend after another make a pool, with a priority for each.
fn with_retries(first: Target, forwarding: &Forwarding) -> Result<Target, Finding> {
    let mut members = Vec::<Member>::new();
    for attempt in &forwarding.attempts {
        let mut target = attempt.backend.as_ref().unwrap_or(&first).clone();
        target.add_credentials(&attempt.credentials);
        if members.iter().all(|member| member.target != target) {
            members.push(Member { target, priority: Some(members.len() as u64 + 1), weight: None });
        }
    }
    let target = if members.len() == 1 { members.remove(0).target } else { Target::pool(members)? };
    Ok(Target { retry: forwarding.retry.clone(), ..target })
}

fn apply_step((choice, added): &PendingChoice, step: &Step) -> Result<PendingChoice, Finding> {
    let (mut choice, mut added) = (choice.clone(), added.clone());
    let refers_to =
        |call_field: &CallField, credential: &Credential| match (call_field, &credential.slot) {
            (CallField::Header(name), slot) => slot.collides_with(&Slot::Header(name.clone())),
            (CallField::Query(name), Slot::Query(existing)) => name.eq_ignore_ascii_case(existing),
            _ => false,
        };
    let has = |call_fields: &[CallField], added: &[Credential]| {
        added
            .iter()
            .any(|existing| call_fields.iter().any(|call_field| refers_to(call_field, existing)))
    };
    let keeps = step.field("existsAction").is_some_and(|action| *action != "Delete".into());
    if has(&step.reads, &added) && !step.is_dispensable() || keeps && has(&step.writes, &added) {
        let message = "A policy reads or adds to a secret that an earlier one has set.";
        return Err(Finding::new(
            message,
            "Credentials go on last here, where no policy sees them.",
        )
        .at(&step.location));
    }
    match &step.action {
        Action::SendTo(target) => choice.target = target.clone(),
        Action::SendWith(credential) => {
            added.retain(|existing| !existing.slot.collides_with(&credential.slot));
            added.push(credential.clone());
        }
        _ if step.field("copyUnmatchedParams").is_some() => {
            added.retain(|existing| !matches!(existing.slot, Slot::Query(_)))
        }
        _ => added.retain(|existing| {
            !step.writes.iter().any(|call_field| refers_to(call_field, existing))
        }),
    }
    Ok((choice, added))
}
