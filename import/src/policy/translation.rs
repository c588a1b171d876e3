//! The state of one policy document's translation, and the methods that all policies share.

use super::resources::SharedResources;
use super::step::{Action, Condition, Need, Section, Stage, Step};
use crate::csharp::{CallField, TranslationContext, Translator, Type, Value, Variable};
use crate::finding::{Finding, Location, code_span};
use crate::xml::{Element, is_expression};
use crate::yaml::Yaml;

/// An example response of an operation, for `mock-response`.
#[derive(Debug, Clone)]
pub(crate) struct Example {
    pub status: String,
    pub media_type: String,
    /// `None` if Azure would generate the body from a schema.
    pub body: Option<String>,
}

pub(super) type PolicyResult<T = ()> = Result<T, Finding>;

pub(crate) struct Translation<'a> {
    pub(super) resources: &'a SharedResources<'a>,
    pub(super) context: TranslationContext<'a>,
    /// `global`, `product`, `api` or `operation`.
    pub(super) scope: &'static str,
    /// The example responses of each operation in `context`.
    pub(super) examples: &'a [Vec<Example>],
    pub(super) stage: Stage,
    pub(super) section: Section,
    /// The conditions of the branches that the current policy is in.
    pub(super) when: Vec<Condition>,
    pub(super) location: Location,
    /// The parts of the call that the current step reads.
    pub(super) reads: Vec<CallField>,
    pub(super) branches: usize,
    pub(super) fragments: Vec<String>,
    pub(super) policy_count: usize,
    /// The current policy's errors so far. A policy that has any is not written.
    pub(super) errors: Vec<Finding>,
    /// Steps that inbound policies add to the outbound section.
    pub(super) for_outbound: Vec<Step>,
}

pub(super) fn policy_error(policy: &Element, reason: &str, remedy: &str) -> Finding {
    Finding::new(format!("{} {reason}.", code_span(&policy.name)), remedy)
}

/// An error message may start with these words. They are then replaced with the policy's name.
pub(super) const ANY_POLICY: &str = "A policy";

pub(super) fn secret_in_policy() -> Finding {
    let remedy = "Policies hold no secrets. Use a Subscription's key or a backend credential, or write the value in if it is no secret.";
    Finding::new(
        format!("{ANY_POLICY} uses a secret for something other than a backend's credential."),
        remedy,
    )
}

impl Translation<'_> {
    pub(super) fn note(&mut self, message: impl Into<String>) {
        let note = Finding::note(message).at(&self.location);
        if !self.section.notes.contains(&note) {
            self.section.notes.push(note);
        }
    }

    /// Records an error, so that the translation can go on to find the policy's others.
    pub(super) fn report(&mut self, error: Finding) {
        if !self.errors.contains(&error) {
            self.errors.push(error);
        }
    }

    pub(super) fn refuse_in_product(&self, policy: &Element) -> PolicyResult {
        match self.context.is_in_product {
            true => Err(policy_error(
                policy,
                "has no equivalent in a Product",
                "Move it to the Apis, with a `when` on `product`.",
            )),
            false => Ok(()),
        }
    }

    /// Takes what a finished [`Translator`] has found.
    pub(super) fn take_over(&mut self, (reads, notes): (Vec<CallField>, Vec<String>)) {
        self.reads.extend(reads);
        notes.into_iter().for_each(|note| self.note(note));
    }

    /// A condition: `true`, `false` or an expression.
    pub(super) fn condition(&mut self, policy: &Element, text: &str) -> PolicyResult<Value> {
        let text = self.resources.named_values.substitute(text.trim(), false)?;
        match text.to_lowercase().parse() {
            Ok(holds) => Ok(Value::bool(holds)),
            Err(_) if is_expression(&text) => self.expression(policy, text.trim(), true),
            Err(_) => Err(policy_error(
                policy,
                "has a condition that is no expression",
                "Write it as a `when`.",
            )),
        }
    }

    pub(super) fn expression(
        &mut self,
        policy: &Element,
        code: &str,
        is_condition: bool,
    ) -> PolicyResult<Value> {
        let mut translator = Translator::new(&self.context);
        let value =
            if is_condition { translator.condition(code) } else { translator.expression(code) };
        let found = translator.finish();
        self.take_over(found);
        if value.is_ok() && code.contains("Regex.IsMatch") {
            self.note("Where .NET could read a pattern otherwise, text that is not printable ASCII gets 500.");
        }
        value.map_err(|reason| match reason.contains("a secret") {
            true => secret_in_policy(),
            false => policy_error(
                policy,
                &format!("uses {reason}"),
                "Write it in CEL if you can, or move it to the backend.",
            ),
        })
    }

    /// Substitutes named values in `text`, and translates the result as an expression or as literal
    /// text.
    pub(super) fn value(&mut self, policy: &Element, text: &str) -> PolicyResult<Value> {
        match self.resources.named_values.substitute(text, false)? {
            code if is_expression(&code) => self.expression(policy, code.trim(), false),
            text => Ok(Value::literal(&text)),
        }
    }

    /// Like [`Self::value`], converted to a string. Null becomes `""`.
    pub(super) fn text(&mut self, policy: &Element, text: &str) -> PolicyResult<Value> {
        self.value(policy, text)?
            .as_text()
            .map_err(|reason| policy_error(policy, &format!("uses {reason}"), "Write it in CEL."))
    }

    /// Makes a variable known to the policies that follow.
    pub(super) fn declare(&mut self, name: String, variable: Variable) {
        self.context.always_set.extend(self.when.is_empty().then(|| name.clone()));
        let known = self.context.variables.entry(name).or_insert_with(|| variable.clone());
        known.may_be_null |= variable.may_be_null;
        known.is_secret |= variable.is_secret;
    }

    pub(super) fn push_policy(
        &mut self,
        kind: &'static str,
        fields: Yaml,
        writes: Vec<CallField>,
    ) -> PolicyResult {
        self.push(Action::Policy(kind, fields), writes)
    }

    /// Adds a policy that only runs for the calls where `cel` is true.
    pub(super) fn push_policy_if(
        &mut self,
        cel: String,
        kind: &'static str,
        fields: Yaml,
    ) -> PolicyResult {
        self.only_if(Some(Condition::Cel(cel)), |this| this.push_policy(kind, fields, Vec::new()))
    }

    /// The steps that `work` adds only run if `condition` holds.
    pub(super) fn only_if(
        &mut self,
        condition: Option<Condition>,
        work: impl FnOnce(&mut Self) -> PolicyResult,
    ) -> PolicyResult {
        let depth = self.when.len();
        self.when.extend(condition);
        let outcome = work(self);
        self.when.truncate(depth);
        outcome
    }

    pub(super) fn push_needing(
        &mut self,
        kind: &'static str,
        fields: Yaml,
        writes: Vec<CallField>,
        need: Need,
    ) -> PolicyResult {
        let at = self.section.after.len();
        self.push_policy(kind, fields, writes)?;
        self.section.after[at..]
            .iter_mut()
            .filter(|step| step.kind() == Some(kind))
            .for_each(|step| step.need = Some(need.clone()));
        Ok(())
    }

    pub(super) fn push(&mut self, action: Action, writes: Vec<CallField>) -> PolicyResult {
        let reads = std::mem::take(&mut self.reads);
        let step =
            Step { when: self.when.clone(), reads, writes, ..Step::new(action, &self.location) };
        if let Some(item) = step.item().filter(|_| self.errors.is_empty()) {
            self.check(&step, &item)?;
            self.ensure_request_id(&step);
        }
        // Without its `Forward`, a closed scope would also be said to forward no call.
        if self.errors.is_empty() || matches!(step.action, Action::Forward(_)) {
            self.section.after.push(step);
        }
        Ok(())
    }

    /// `context.RequestId` is one id for the whole call, so the first step that reads the id has to
    /// generate it.
    pub(super) fn ensure_request_id(&mut self, step: &Step) {
        if step.reads.contains(&CallField::RequestId) {
            let fields = Yaml::of("name", "request_id").with("expression", "uuid()");
            let when = vec![Condition::Cel("!has(vars.request_id)".into())];
            self.section.after.push(Step {
                when,
                ..Step::new(Action::Policy("setVariable", fields), &self.location)
            });
        }
    }

    pub(super) fn is_storable(value: &Value) -> bool {
        matches!(value.of_type, Type::Text | Type::Int | Type::Bool | Type::Json | Type::List)
    }
}
