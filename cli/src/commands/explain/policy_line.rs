//! One policy, and what it did in the dry run.

use std::fmt;

use keygate_policy::CompiledPolicy;
use serde::Serialize;

use super::scopes::CompiledScopes;

#[derive(Default, Serialize)]
pub(super) struct PolicyLine {
    scope: String,
    direction: &'static str,
    pub policy: String,
    pub when: Option<String>,
    /// `None` where only the backend's response can tell.
    pub runs: Option<bool>,
    pub note: Option<String>,
    #[serde(skip)]
    pub caveat: Option<&'static str>,
    /// An earlier policy has ended its list, so its `when` was not tried.
    #[serde(skip)]
    pub is_unreached: bool,
}

impl PolicyLine {
    /// The line of a policy that is not reached.
    pub(super) fn new(scopes: &CompiledScopes, policy: &CompiledPolicy) -> Self {
        let Some((scope, description)) = scopes.describe(policy) else { return Self::default() };
        Self {
            scope: scope.into(),
            direction: policy.section.as_str(),
            policy: description.summary,
            when: description.when.map(Into::into),
            runs: Some(false),
            note: None,
            caveat: description.caveat,
            is_unreached: true,
        }
    }

    pub(super) fn is_a(&self, kind: &str, direction: &str) -> bool {
        self.direction == direction && self.policy.split(' ').next() == Some(kind)
    }

    /// For an `onError` policy of a call that meets no error in a dry run.
    pub(super) fn await_an_error(&mut self) {
        let when = self.when.as_deref().map(|when| format!(", when {}", when.trim()));
        self.reached(None, Some(format!("runs only on an error{}", when.unwrap_or_default())));
    }

    pub(super) fn reached(&mut self, runs: Option<bool>, note: Option<String>) {
        (self.runs, self.note, self.is_unreached) = (runs, note, false);
    }
}

impl fmt::Display for PolicyLine {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { scope, direction, policy, when, runs, note, .. } = self;
        write!(f, "{policy} ({direction}, {scope})")?;
        match (runs, when.as_deref().map(str::trim)) {
            _ if self.is_unreached => write!(f, " is not reached"),
            (Some(false), Some(when)) => write!(f, " is skipped; it runs when {when}"),
            (_, Some(when)) if note.is_none() => write!(f, " runs when {when}"),
            _ => note.iter().try_for_each(|note| write!(f, " {note}")),
        }
    }
}
