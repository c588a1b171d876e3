//! A translated policy, and whether two of them may change places.

use super::credential::Credential;
use super::origins::Cors;
use super::target::Target;
use crate::csharp::Thing;
use crate::finding::{Finding, Place};
use crate::yaml::Yaml;

#[derive(Clone, PartialEq, Eq)]
pub(crate) struct Step {
    /// It runs if all of these hold.
    pub when: Vec<Condition>,
    pub action: Action,
    pub reads: Vec<Thing>,
    pub writes: Vec<Thing>,
    pub place: Place,
}

#[derive(Clone, PartialEq, Eq)]
pub(crate) enum Action {
    /// An item of a policy list, by its name and fields.
    Policy(&'static str, Yaml),
    /// The rest have no place in a list of their own: the Api settles them from all its scopes.
    Cors(Cors),
    SendTo(Target),
    SendWith(Credential),
    /// With a timeout in seconds.
    Forward(u64),
}

/// The fields of a `returnResponse` that refuses as Azure's gateway does.
pub(crate) fn refusal(status: u64, message: &str) -> Yaml {
    let body =
        format!(r#"{{ "statusCode": {status}, "message": {} }}"#, serde_json::Value::from(message));
    Yaml::of("status", status)
        .with("headers", Yaml::of("Content-Type", "application/json"))
        .with("body", body)
}

#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Condition {
    /// This CEL has this value, which is settled for the call and excludes any other.
    Is(String, String),
    /// Any CEL.
    Holds(String),
}

impl Condition {
    /// `api` and `product` start with a namespace, which Kustomize may change.
    pub(crate) fn named(variable: &str, name: &str) -> String {
        format!("{variable}.endsWith(\"/{name}\")")
    }

    pub(crate) fn excludes(&self, other: &Self) -> bool {
        matches!((self, other), (Self::Is(a, one), Self::Is(b, other)) if a == b && one != other)
    }
}

/// One section of a policy document: what comes before `<base />`, and what after.
#[derive(Clone, Default)]
pub(crate) struct Section {
    pub before: Vec<Step>,
    pub has_base: bool,
    pub after: Vec<Step>,
    pub faults: Vec<Finding>,
    pub notes: Vec<Finding>,
}

impl Section {
    pub(crate) fn steps(&self) -> impl Iterator<Item = &Step> + Clone {
        self.before.iter().chain(&self.after)
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Stage {
    Inbound,
    Backend,
    Outbound,
    OnError,
}

impl Stage {
    pub(crate) const ALL: [Self; 4] = [Self::Inbound, Self::Backend, Self::Outbound, Self::OnError];

    pub(crate) fn name(self) -> &'static str {
        ["inbound", "backend", "outbound", "on-error"][self as usize]
    }
}

/// The policies of one scope.
#[derive(Clone)]
pub(crate) struct Policy(pub [Section; 4]);

impl Policy {
    pub(crate) fn at(&self, stage: Stage) -> &Section {
        &self.0[stage as usize]
    }

    pub(crate) fn steps(&self) -> impl Iterator<Item = &Step> {
        self.0.iter().flat_map(Section::steps)
    }

    pub(crate) fn faults(&self) -> impl Iterator<Item = &Finding> {
        self.0.iter().flat_map(|section| &section.faults)
    }

    pub(crate) fn notes(&self) -> impl Iterator<Item = &Finding> {
        self.0.iter().flat_map(|section| &section.notes)
    }

    /// Whether it says no more than `<base />`.
    pub(crate) fn only_inherits(&self) -> bool {
        self.steps().next().is_none()
            && self.faults().next().is_none()
            && self.0.iter().all(|s| s.has_base)
    }
}

impl Step {
    pub(crate) fn new(action: Action, place: &Place) -> Self {
        Self {
            when: Vec::new(),
            action,
            reads: Vec::new(),
            writes: Vec::new(),
            place: place.clone(),
        }
    }

    /// Azure's answer to a call that matches no operation.
    pub(crate) fn not_found(when: Option<Condition>, place: &Place) -> Self {
        let answer = Action::Policy("returnResponse", refusal(404, "Resource not found"));
        Self { when: when.into_iter().collect(), ..Self::new(answer, place) }
    }

    /// Its name in a manifest, if it is an item of a list.
    pub(crate) fn kind(&self) -> Option<&'static str> {
        if let Action::Policy(kind, _) = self.action { Some(kind) } else { None }
    }

    pub(crate) fn field(&self, name: &str) -> Option<&Yaml> {
        if let Action::Policy(_, fields) = &self.action { fields.get(name) } else { None }
    }

    pub(crate) fn only_if(&self, condition: Option<&Condition>) -> Self {
        Self { when: condition.into_iter().chain(&self.when).cloned().collect(), ..self.clone() }
    }

    /// With more fields before its own.
    pub(crate) fn with_first(&self, more: Yaml) -> Self {
        let Action::Policy(kind, fields) = &self.action else { return self.clone() };
        Self { action: Action::Policy(kind, more.and(fields.clone())), ..self.clone() }
    }

    /// As an item of a list, if it is one.
    pub(crate) fn item(&self) -> Option<Yaml> {
        let Action::Policy(kind, fields) = &self.action else { return None };
        let cel = |condition: &Condition| match condition {
            Condition::Is(what, value) => format!("{what} == {value}"),
            Condition::Holds(cel)
                if self.when.len() > 1 && (cel.contains(" || ") || cel.contains(" ? ")) =>
            {
                format!("({cel})")
            }
            Condition::Holds(cel) => cel.clone(),
        };
        let when = self.when.iter().map(cel).collect::<Vec<_>>().join(" && ");
        Some(Yaml::map().with_any("when", when).with(kind, fields.clone()))
    }

    pub(crate) fn always_answers(&self) -> bool {
        self.kind() == Some("returnResponse") && self.when.is_empty()
    }

    pub(crate) fn is_limit(&self) -> bool {
        matches!(self.kind(), Some("rateLimit" | "quota"))
    }

    /// Whether it may end a call with something other than a refusal.
    fn may_serve(&self) -> bool {
        self.kind() == Some("returnResponse")
            && !matches!(self.field("status"), Some(Yaml::Number(400..)))
    }

    pub(crate) fn may_end_the_call(&self) -> bool {
        self.is_limit()
            || matches!(
                self.kind(),
                Some("returnResponse" | "ipFilter" | "checkHeader" | "validateJwt")
            )
    }

    /// Whether the same calls are admitted, sent and served in either order. A call that both
    /// refuse may get the other's refusal.
    pub(crate) fn commutes_with(&self, other: &Self) -> bool {
        let disturbs = |one: &Self, other: &Self| {
            one.may_serve() && other.may_end_the_call()
                || one.writes.iter().any(|written| {
                    other.reads.iter().chain(&other.writes).any(|used| overlap(written, used))
                })
        };
        self.kind().is_none()
            || other.kind().is_none()
            || !disturbs(self, other) && !disturbs(other, self)
    }
}

pub(crate) fn overlap(written: &Thing, used: &Thing) -> bool {
    use Thing::{OriginalQuery, Query, Token, Url, Variable};
    match (written, used) {
        (Url, Query(_) | OriginalQuery(_)) | (Query(_), Url) | (Token(_), Token(_)) => true,
        (Query(one), OriginalQuery(other)) => one.eq_ignore_ascii_case(other),
        (Variable(one, _), Variable(other, _)) => one == other,
        _ => written == used,
    }
}
