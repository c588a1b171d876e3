//! The state of one policy document's translation, and the methods that all policies share.

use std::collections::BTreeSet;

use super::resources::SharedResources;
use super::step::{Action, Condition, Need, Section, Stage, Step};
use crate::csharp::{
    CallField, TranslationContext, Translator, Type, Value, Variable, variable_name,
};
use crate::export::Fields;
use crate::finding::{Finding, Location, code_span};
use crate::secrecy::{has_secret_field, has_secret_member, is_secret_name, looks_secret, shown};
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

    /// Reports each attribute that is not listed, since it could change what the policy does.
    pub(super) fn allow_attributes(&mut self, policy: &Element, attributes: &[&str]) {
        for (name, _) in policy
            .attributes
            .iter()
            .filter(|(name, _)| name != "id" && !attributes.contains(&name.as_str()))
        {
            self.report_unknown(policy, name);
        }
    }

    /// Likewise for its children too.
    pub(super) fn allow_only(&mut self, policy: &Element, attributes: &[&str], children: &[&str]) {
        self.allow_attributes(policy, attributes);
        for child in policy.children.iter().filter(|child| !children.contains(&child.name.as_str()))
        {
            self.report_unknown(policy, &child.name);
        }
        if !children.is_empty() && !policy.text.trim().is_empty() {
            self.report(policy_error(
                policy,
                "has text among its elements",
                "Write that as elements, and import again.",
            ));
        }
    }

    fn report_unknown(&mut self, policy: &Element, name: &str) {
        let reason = format!("has {}, which has no equivalent", code_span(name));
        self.report(policy_error(policy, &reason, "Decide whether you can do without it."));
    }

    /// Reports an attribute whose value is wrong.
    pub(super) fn report_value(&mut self, policy: &Element, name: &str, value: &str, remedy: &str) {
        let reason = format!("has {} as its `{name}`", code_span(&shown(value)));
        let is_secret = self.resources.known_secrets.appear_in(value);
        self.report(if is_secret {
            secret_in_policy()
        } else {
            policy_error(policy, &reason, remedy)
        });
    }

    pub(super) fn refuse_flag(
        &mut self,
        policy: &Element,
        name: &str,
        value: bool,
        remedy: &str,
    ) -> PolicyResult {
        if self.flag(policy, name)? == Some(value) {
            self.report_value(policy, name, &value.to_string(), remedy);
        }
        Ok(())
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

    /// Like [`Self::text`], for a value that has to be the same for every call.
    pub(super) fn constant(
        &mut self,
        policy: &Element,
        name: &str,
        text: &str,
    ) -> PolicyResult<String> {
        let value = self.value(policy, text.trim())?;
        let flag = value.constant_bool().map(|holds| holds.to_string());
        let text = flag.or(value.as_text().ok().and_then(|value| value.text));
        text.ok_or_else(|| {
            policy_error(
                policy,
                &format!("works out its `{name}` for each call"),
                "Write one policy for each value, each with a `when`.",
            )
        })
    }

    pub(super) fn constant_attribute(
        &mut self,
        policy: &Element,
        name: &str,
    ) -> PolicyResult<Option<String>> {
        policy.attribute(name).map(|text| self.constant(policy, name, text)).transpose()
    }

    pub(super) fn required_attribute(
        &mut self,
        policy: &Element,
        name: &str,
    ) -> PolicyResult<String> {
        self.constant_attribute(policy, name)?.ok_or_else(|| {
            policy_error(policy, &format!("has no `{name}`"), "Mend it, and import again.")
        })
    }

    /// If the value is wrong, reports that and goes on with `stand_in`.
    fn parsed<T: std::str::FromStr>(
        &mut self,
        policy: &Element,
        name: &str,
        stand_in: T,
        wanted: &str,
    ) -> PolicyResult<Option<T>> {
        let Some(text) = self.constant_attribute(policy, name)? else { return Ok(None) };
        Ok(Some(text.trim().to_lowercase().parse().unwrap_or_else(|_| {
            self.report_value(policy, name, &text, &format!("Write {wanted}, and import again."));
            stand_in
        })))
    }

    pub(super) fn number(&mut self, policy: &Element, name: &str) -> PolicyResult<Option<u64>> {
        self.parsed(policy, name, 1, "a whole number")
    }

    pub(super) fn flag(&mut self, policy: &Element, name: &str) -> PolicyResult<Option<bool>> {
        self.parsed(policy, name, false, "true or false")
    }

    /// The position of the attribute's value among `choices`.
    pub(super) fn choice(
        &mut self,
        policy: &Element,
        name: &str,
        choices: &[&str],
    ) -> PolicyResult<Option<usize>> {
        let Some(text) = self.constant_attribute(policy, name)? else { return Ok(None) };
        Ok(Some(choices.iter().position(|own| own.eq_ignore_ascii_case(&text)).unwrap_or_else(
            || {
                self.report_value(
                    policy,
                    name,
                    &text,
                    &format!("Write one of {}, and import again.", choices.join(", ")),
                );
                0
            },
        )))
    }

    /// The variables that these attributes name. Azure set them, and keygate does not.
    pub(super) fn unreadable_variables(
        &mut self,
        policy: &Element,
        attributes: &[&str],
    ) -> PolicyResult<Vec<CallField>> {
        let mut writes = Vec::new();
        for attribute in attributes {
            let name = self.constant_attribute(policy, attribute)?;
            writes.extend(
                name.map(|name| CallField::Variable(variable_name(&name), Variable::unreadable())),
            );
        }
        Ok(writes)
    }

    /// Makes a variable known to the policies that follow.
    pub(super) fn declare(&mut self, name: String, variable: Variable) {
        self.context.always_set.extend(self.when.is_empty().then(|| name.clone()));
        let known = self.context.variables.entry(name).or_insert_with(|| variable.clone());
        known.may_be_null |= variable.may_be_null;
        known.is_secret |= variable.is_secret;
    }

    /// The constant text of each child of `parent` that is called `item`.
    pub(super) fn constants(&mut self, parent: &Element, item: &str) -> Vec<String> {
        let mut all = Vec::new();
        for child in parent.named(item) {
            self.allow_only(child, &[], &[]);
            self.constant(parent, item, &child.text)
                .map(|text| all.push(text))
                .unwrap_or_else(|error| self.report(error));
        }
        all
    }

    /// The [`Self::constants`] of each child that is called `list`.
    pub(super) fn listed_constants(
        &mut self,
        policy: &Element,
        list: &str,
        item: &str,
    ) -> Vec<String> {
        let mut all = Vec::new();
        for parent in policy.named(list) {
            self.allow_only(
                parent,
                if item == "method" { &["preflight-result-max-age"] } else { &[] },
                &[item],
            );
            all.extend(self.constants(parent, item));
        }
        all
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
        if self.errors.is_empty() || step.kind().is_none() {
            self.section.after.push(step);
        }
        Ok(())
    }

    /// What callers are sent may look like a secret, since an example often does.
    fn holds_a_secret(&self, step: &Step, item: &Yaml) -> bool {
        let has_key = |cel: &str| {
            cel.split('"')
                .skip(1)
                .step_by(2)
                .any(|text| looks_secret(text) && !self.context.is_name(text))
        };
        let is_response = step.kind() == Some("returnResponse")
            || step.kind() == Some("setBody") && self.stage.list() != "inbound";
        let is_url = step.kind() == Some("rewriteUri");
        let expressions =
            [item.get("when"), step.field("expression").filter(|_| !is_url), step.field("key")];
        let of_requests = ["bodyExpression", "pathExpression", "headers", "set"]
            .map(|name| step.field(name).filter(|_| !is_response));
        let edits = step.field("set").map(Yaml::json).unwrap_or_default();
        let sets_a_secret = |edit: &serde_json::Value| {
            is_secret_name(edit.text("path")) && edit.text("expression").starts_with('"')
        };
        let may_be_example = is_response || step.field("template").is_some();
        item.has_text(&|text| {
            self.resources.known_secrets.appear_in(text)
                || !may_be_example && has_secret_field(text)
        }) || !is_response
            && self.stage != Stage::OnError
            && step
                .kind()
                .and_then(|kind| item.get(kind))
                .is_some_and(|own| own.has_text(&has_secret_member))
            || expressions
                .into_iter()
                .chain(of_requests)
                .flatten()
                .any(|cel| cel.has_text(&has_key))
            || !is_response
                && ["body", "from", "to"].iter().any(|name| looks_secret(step.text(name)))
            || edits.as_array().into_iter().flatten().any(sets_a_secret)
    }

    pub(super) fn check(&mut self, step: &Step, item: &Yaml) -> PolicyResult {
        if self.holds_a_secret(step, item) {
            return Err(secret_in_policy());
        }
        if item.has_text(&|text| text.split_once("#{").is_some_and(|(_, rest)| rest.contains('}')))
        {
            let message = format!("{ANY_POLICY} has a `#{{...}}` for a pipeline to fill in.");
            return Err(Finding::new(message, "Write its value in the export, and import again."));
        }
        let parameters = step.reads.iter().filter_map(|call_field| {
            if let CallField::Parameter(name) = call_field { Some(name.as_str()) } else { None }
        });
        let parameters = Vec::from_iter(parameters.collect::<BTreeSet<_>>());
        let reasons =
            self.resources.schema.check_policy(self.stage.list(), item, &parameters).err();
        for reason in reasons.iter().flat_map(|all| all.lines()) {
            let message = format!("keygate does not take this policy: {}.", code_span(reason));
            self.report(Finding::new(message, "Write it within keygate's rules."));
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
