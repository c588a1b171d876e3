//! `retry` around `forward-request`. The import plays the attempts through for each status, to find
//! which statuses are retried, and where each attempt goes.

use std::rc::Rc;

use super::credential::Slot;
use super::limit::period;
use super::step::{Action, Attempt, Forwarding};
use super::translation::{PolicyResult, Translation, policy_error};
use crate::csharp::{CallField, Value, Variable, variable_name};
use crate::finding::Finding;
use crate::xml::Element;
use crate::yaml::Yaml;

const MAX_ATTEMPTS: u64 = 10;
const STATUSES: std::ops::Range<u64> = 200..600;

/// One call's attempts.
#[derive(Default, PartialEq)]
struct Attempts {
    next: Attempt,
    made: Vec<Attempt>,
    timeout: u64,
}

fn too_involved(policy: &Element) -> Finding {
    let remedy = "Write a backend's `retry`, or a `pool` with one.";
    let place = if policy.name == "retry" { "" } else { "in a `retry` " };
    policy_error(
        policy,
        &format!("{place}depends on more than the status and the attempt's number"),
        remedy,
    )
}

impl Translation<'_> {
    pub(super) fn retry(&mut self, policy: &Element) -> PolicyResult {
        let attributes =
            ["condition", "count", "interval", "delta", "max-interval", "first-fast-retry"];
        self.allow_attributes(policy, &attributes);
        let most = self.number(policy, "count")?.unwrap_or(0).saturating_add(1);
        let (outer, mut writes) = (self.context.clone(), Vec::new());
        let (mut retried, mut longest) = (Vec::new(), None::<Attempts>);
        for status in STATUSES {
            self.context = outer.clone();
            let attempts = self.play(policy, status, most.min(MAX_ATTEMPTS), &mut writes);
            self.context = outer.clone();
            let attempts = attempts?;
            match &longest {
                Some(known)
                    if attempts.made.len() > 1
                        && known.made.len() > 1
                        && known.made != attempts.made =>
                {
                    let reason = "goes to different backends, or makes more attempts, for some statuses than for others";
                    return Err(policy_error(
                        policy,
                        reason,
                        "Write a `pool` with one `retry` for them all.",
                    ));
                }
                _ => retried.extend((attempts.made.len() > 1).then_some(status)),
            }
            longest =
                longest.filter(|known| known.made.len() >= attempts.made.len()).or(Some(attempts));
        }
        let Attempts { made, timeout, .. } = longest.unwrap_or_default();
        if retried.first().is_some_and(|status| *status < 400) {
            return Err(policy_error(
                policy,
                "retries a status below 400",
                "Decide which of 400 to 599 to retry.",
            ));
        }
        let interval = self.number(policy, "interval")?.unwrap_or(0).min(30);
        let retry = Yaml::of("attempts", made.len() as u64)
            .with("onStatus", retried)
            .with("backoff", if interval == 0 { "1ms".into() } else { period(interval) })
            .with("anyMethod", true);
        self.note(format!(
            "`retry` makes at most {} attempts, within a budget, with pauses that double. It also sends a call again that got no response, even a POST. Among several backends, it goes to each in turn, whatever their priorities and weights, and then starts again.",
            made.len()
        ));
        self.reads.clear();
        let retry = (made.len() > 1).then_some(retry);
        self.push(Action::Forward(Forwarding { timeout, retry, attempts: made }), writes)
    }

    /// The attempts of a call whose backends always respond with `status`.
    fn play(
        &mut self,
        policy: &Element,
        status: u64,
        most: u64,
        writes: &mut Vec<CallField>,
    ) -> PolicyResult<Attempts> {
        let mut attempts = Attempts::default();
        (self.context.has_response, self.context.status) = (true, Some(200));
        for round in 1..=most {
            self.play_children(policy, status, &mut attempts, writes)?;
            if attempts.made.len() as u64 != round {
                return Err(policy_error(
                    policy,
                    "does not forward a call once in each attempt",
                    "Write a backend's `retry`.",
                ));
            }
            if !self.holds(policy)? {
                break;
            }
        }
        Ok(attempts)
    }

    fn holds(&mut self, element: &Element) -> PolicyResult<bool> {
        let text = element.attribute("condition").unwrap_or("true");
        self.condition(element, text)?.constant_bool().ok_or_else(|| too_involved(element))
    }

    fn play_children(
        &mut self,
        parent: &Element,
        status: u64,
        attempts: &mut Attempts,
        writes: &mut Vec<CallField>,
    ) -> PolicyResult {
        for child in &parent.children {
            match child.name.as_str() {
                "forward-request" => {
                    attempts.timeout = attempts.timeout.max(self.timeout(child)?);
                    attempts.made.push(attempts.next.clone());
                    self.context.status = Some(status);
                }
                "set-backend-service" => attempts.next.backend = Some(self.target(child)?),
                "authentication-basic"
                | "authentication-certificate"
                | "authentication-managed-identity" => {
                    attempts.next.credentials.insert(0, self.authentication(child)?);
                }
                "set-header" => {
                    let set = self.assignment(child)?;
                    let ([Value { text: Some(text), .. }], "Override") =
                        (&set.values[..], set.action)
                    else {
                        return Err(too_involved(child));
                    };
                    attempts
                        .next
                        .credentials
                        .insert(0, self.credential(Slot::Header(set.name.clone()), text)?);
                }
                "set-variable" => {
                    let name = variable_name(&self.required_attribute(child, "name")?);
                    let value = self.value(child, child.attribute("value").unwrap_or_default())?;
                    if value.text.is_none()
                        && value.number().is_none()
                        && value.constant_bool().is_none()
                    {
                        return Err(too_involved(child));
                    }
                    let write = CallField::Variable(name.clone(), Variable::unreadable());
                    writes.extend((!writes.contains(&write)).then_some(write));
                    let of_type = value.of_type.clone();
                    self.context.variables.insert(
                        name,
                        Variable { of_type, constant: Some(Rc::new(value)), ..Variable::default() },
                    );
                }
                "choose" => {
                    for branch in &child.children {
                        if self.holds(branch)? {
                            self.play_children(branch, status, attempts, writes)?;
                            break;
                        }
                    }
                }
                "trace" | "emit-metric" => {
                    self.note(format!("`{}` in a `retry` is left out.", child.name))
                }
                _ => {
                    return Err(policy_error(
                        child,
                        "has no equivalent in a `retry`",
                        "Move it before the `retry`.",
                    ));
                }
            }
        }
        Ok(())
    }
}
