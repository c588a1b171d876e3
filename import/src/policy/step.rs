//! A translated policy, and whether two policies may be reordered.

use super::content_rule::ContentRule;
use super::credential::{Credential, Secret};
use super::origins::Cors;
use super::target::Target;
use crate::csharp::CallField;
use crate::finding::{Finding, Location};
use crate::yaml::Yaml;

#[derive(Clone, PartialEq, Eq)]
pub(crate) struct Step {
    /// The step runs if all of these conditions hold.
    pub when: Vec<Condition>,
    pub action: Action,
    pub reads: Vec<CallField>,
    pub writes: Vec<CallField>,
    pub location: Location,
    pub need: Option<Need>,
}

/// What a policy refers to by a name that is only chosen later.
#[derive(Clone, PartialEq, Eq)]
pub(crate) enum Need {
    Backend(Target),
    Secret(Secret),
}

impl Need {
    /// Stands for the name until then.
    pub(crate) const UNSET: &str = "unset";
}

#[derive(Clone, PartialEq, Eq)]
pub(crate) enum Action {
    /// An item of a policy list, by its name and fields.
    Policy(&'static str, Yaml),
    /// This action and those below do not go straight into a policy list. The Api first combines
    /// them across all its scopes.
    Cors(Cors),
    SendTo(Target),
    SendWith(Credential),
    Forward(Forwarding),
    CacheLookup(CacheLookup),
    /// Keeps the response for this many seconds.
    CacheStore(u64),
    Validate(ContentRule),
}

#[derive(Clone, PartialEq, Eq)]
pub(crate) struct Forwarding {
    /// In seconds.
    pub timeout: u64,
    pub retry: Option<Yaml>,
    pub attempts: Vec<Attempt>,
}

/// What the policies in a `retry` have changed by the time of one attempt.
#[derive(Clone, Default, PartialEq, Eq)]
pub(crate) struct Attempt {
    pub backend: Option<Target>,
    /// The latest comes first.
    pub credentials: Vec<Credential>,
}

impl Forwarding {
    pub(super) fn once(timeout: u64) -> Self {
        Self { timeout, retry: None, attempts: vec![Attempt::default()] }
    }
}

#[derive(Clone, PartialEq, Eq)]
pub(crate) struct CacheLookup {
    pub by: &'static str,
    pub headers: Vec<String>,
    /// The `Cache-Control` for clients, without its `max-age`.
    pub directives: Option<String>,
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
    /// A CEL expression and the value that it must have. The expression is fixed for the call, so
    /// two conditions with different values exclude each other.
    Equals(String, String),
    /// Any CEL condition.
    Cel(String),
}

impl Condition {
    /// CEL that tests the name in `api` or `product`. It ignores the namespace before the name,
    /// which Kustomize may change.
    pub(crate) fn named(variable: &str, name: &str) -> String {
        format!("{variable}.endsWith(\"/{name}\")")
    }

    pub(crate) fn excludes(&self, other: &Self) -> bool {
        matches!((self, other), (Self::Equals(a, one), Self::Equals(b, other)) if a == b && one != other)
    }
}

/// One section of a policy document: what comes before `<base />`, and what after.
#[derive(Clone, Default)]
pub(crate) struct Section {
    pub before: Vec<Step>,
    pub has_base: bool,
    pub after: Vec<Step>,
    pub errors: Vec<Finding>,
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

    /// The list in a manifest that gets its policies.
    pub(crate) fn list(self) -> &'static str {
        ["inbound", "inbound", "outbound", "onError"][self as usize]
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

    pub(crate) fn errors(&self) -> impl Iterator<Item = &Finding> {
        self.0.iter().flat_map(|section| &section.errors)
    }

    pub(crate) fn notes(&self) -> impl Iterator<Item = &Finding> {
        self.0.iter().flat_map(|section| &section.notes)
    }

    /// Whether every section holds only `<base />`.
    pub(crate) fn only_inherits(&self) -> bool {
        self.steps().next().is_none()
            && self.errors().next().is_none()
            && self.0.iter().all(|s| s.has_base)
    }
}

impl Step {
    pub(crate) fn new(action: Action, location: &Location) -> Self {
        Self {
            when: Vec::new(),
            action,
            reads: Vec::new(),
            writes: Vec::new(),
            location: location.clone(),
            need: None,
        }
    }

    /// Azure's response to a call that matches no operation.
    pub(crate) fn not_found(when: Option<Condition>, location: &Location) -> Self {
        let response = Action::Policy("returnResponse", refusal(404, "Resource not found"));
        Self { when: when.into_iter().collect(), ..Self::new(response, location) }
    }

    /// The policy's name in a manifest, if the step is an item of a policy list.
    pub(crate) fn kind(&self) -> Option<&'static str> {
        if let Action::Policy(kind, _) = self.action { Some(kind) } else { None }
    }

    pub(crate) fn field(&self, name: &str) -> Option<&Yaml> {
        if let Action::Policy(_, fields) = &self.action { fields.get(name) } else { None }
    }

    /// A field's text, or an empty string.
    pub(crate) fn text(&self, name: &str) -> &str {
        if let Some(Yaml::Text(text)) = self.field(name) { text } else { "" }
    }

    pub(crate) fn set_field(&mut self, name: &str, value: Option<Yaml>) {
        if let Action::Policy(_, fields) = &mut self.action {
            fields.set(name, value);
        }
    }

    pub(crate) fn only_if(&self, condition: Option<&Condition>) -> Self {
        Self { when: condition.into_iter().chain(&self.when).cloned().collect(), ..self.clone() }
    }

    /// A copy of the step, with the fields of `more` before the policy's fields.
    pub(crate) fn with_first(&self, more: Yaml) -> Self {
        let Action::Policy(kind, fields) = &self.action else { return self.clone() };
        Self { action: Action::Policy(kind, more.and(fields.clone())), ..self.clone() }
    }

    /// The step as an item of a policy list. `None` for the other actions.
    pub(crate) fn item(&self) -> Option<Yaml> {
        let Action::Policy(kind, fields) = &self.action else { return None };
        let cel = |condition: &Condition| match condition {
            Condition::Equals(left, value) => format!("{left} == {value}"),
            Condition::Cel(cel)
                if self.when.len() > 1 && (cel.contains(" || ") || cel.contains(" ? ")) =>
            {
                format!("({cel})")
            }
            Condition::Cel(cel) => cel.clone(),
        };
        let when = self.when.iter().map(cel).collect::<Vec<_>>().join(" && ");
        Some(Yaml::map().with_nonempty("when", when).with(kind, fields.clone()))
    }

    pub(crate) fn always_responds(&self) -> bool {
        self.kind() == Some("returnResponse") && self.when.is_empty()
    }

    /// Whether a call goes the same way without the step.
    pub(crate) fn is_dispensable(&self) -> bool {
        matches!(
            self.action,
            Action::Policy("setLogField", _) | Action::CacheLookup(_) | Action::CacheStore(_)
        )
    }

    pub(crate) fn is_limit(&self) -> bool {
        matches!(self.kind(), Some("rateLimit" | "quota" | "concurrencyLimit"))
    }

    /// Whether the step may end a call with a status below 400.
    fn may_respond_with_success(&self) -> bool {
        self.kind() == Some("returnResponse")
            && !matches!(self.field("status"), Some(Yaml::Number(400..)))
    }

    pub(crate) fn may_end_the_call(&self) -> bool {
        self.is_limit()
            || matches!(self.action, Action::Validate(_))
            || matches!(
                self.kind(),
                Some("returnResponse" | "ipFilter" | "checkHeader" | "validateJwt" | "sendRequest")
            )
    }

    /// Whether both orders of the two steps admit, forward and serve the same calls. A call that
    /// both steps refuse may get either refusal.
    pub(crate) fn commutes_with(&self, other: &Self) -> bool {
        let affects = |one: &Self, other: &Self| {
            one.may_respond_with_success() && other.may_end_the_call()
                || one.writes.iter().any(|written| {
                    other.reads.iter().chain(&other.writes).any(|used| overlap(written, used))
                })
        };
        let has_place =
            |step: &Self| matches!(step.action, Action::Policy(..) | Action::Validate(_));
        !has_place(self) || !has_place(other) || !affects(self, other) && !affects(other, self)
    }
}

pub(crate) fn overlap(written: &CallField, used: &CallField) -> bool {
    use CallField::{
        BackendPath, Header, OriginalHeader, OriginalQuery, Query, Token, Url, Variable,
    };
    match (written, used) {
        (Url, Query(_) | OriginalQuery(_) | BackendPath)
        | (Query(_), Url)
        | (Token(_), Token(_)) => true,
        (Query(one), OriginalQuery(other)) | (Header(one), OriginalHeader(other)) => {
            one.eq_ignore_ascii_case(other)
        }
        (Variable(one, _), Variable(other, _)) => one == other,
        _ => written == used,
    }
}
