//! The state of one policy document's translation, and the methods that all policies share.

use std::collections::BTreeSet;

use super::resources::SharedResources;
use super::step::{Action, Condition, Section, Stage, Step};
use crate::csharp::{CallField, TranslationContext, Translator, Type, Value};
use crate::finding::{Finding, Location, code_span};
use crate::secrecy::{has_secret_field, looks_secret};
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
        self.section.notes.push(Finding::note(message).at(&self.location));
    }

    /// Refuses any attribute or child that is not listed, since it could change what the policy
    /// does.
    pub(super) fn allow_only(
        &self,
        policy: &Element,
        attributes: &[&str],
        children: &[&str],
    ) -> PolicyResult {
        let attribute = policy
            .attributes
            .iter()
            .map(|(name, _)| name)
            .find(|n| *n != "id" && !attributes.contains(&n.as_str()));
        let child = policy
            .children
            .iter()
            .map(|child| &child.name)
            .find(|n| !children.contains(&n.as_str()));
        match attribute.or(child) {
            Some(name) => Err(policy_error(
                policy,
                &format!("has {}, which has no equivalent", code_span(name)),
                "Decide whether you can do without it.",
            )),
            None if !children.is_empty() && !policy.text.trim().is_empty() => Err(policy_error(
                policy,
                "has text among its elements",
                "Write that as elements, and import again.",
            )),
            None => Ok(()),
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
        self.reads.extend(translator.into_reads());
        if value.is_ok() && code.contains("Regex.IsMatch") {
            self.note("Where .NET could read a pattern otherwise, text that is not printable ASCII gets 500.");
        }
        value.map_err(|reason| match reason.contains("a secret") {
            true => secret_in_policy(),
            false if code.contains(".Body") => policy_error(
                policy,
                "reads a body",
                "keygate does not read bodies. Do this in the backend.",
            ),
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

    fn parsed<T: std::str::FromStr>(
        &mut self,
        policy: &Element,
        name: &str,
    ) -> PolicyResult<Option<T>> {
        let parse = |text: String| match text.trim().to_lowercase().parse() {
            Ok(value) => Ok(value),
            Err(_) if self.resources.known_secrets.appear_in(&text) => Err(secret_in_policy()),
            Err(_) => Err(policy_error(
                policy,
                &format!("has a `{name}` that cannot be read"),
                "Mend it, and import again.",
            )),
        };
        self.constant_attribute(policy, name)?.map(parse).transpose()
    }

    pub(super) fn number(&mut self, policy: &Element, name: &str) -> PolicyResult<Option<u64>> {
        self.parsed(policy, name)
    }

    pub(super) fn flag(&mut self, policy: &Element, name: &str) -> PolicyResult<Option<bool>> {
        self.parsed(policy, name)
    }

    /// The constant text of each child of `parent` that is called `item`.
    pub(super) fn constants(&mut self, parent: &Element, item: &str) -> PolicyResult<Vec<String>> {
        parent.named(item).map(|child| self.constant(parent, item, &child.text)).collect()
    }

    /// The [`Self::constants`] of each child that is called `list`.
    pub(super) fn listed_constants(
        &mut self,
        policy: &Element,
        list: &str,
        item: &str,
    ) -> PolicyResult<Vec<String>> {
        let mut all = Vec::new();
        for parent in policy.named(list) {
            self.allow_only(parent, &["preflight-result-max-age"], &[item])?;
            all.extend(self.constants(parent, item)?);
        }
        Ok(all)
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
        self.when.push(Condition::Cel(cel));
        let pushed = self.push_policy(kind, fields, Vec::new());
        self.when.pop();
        pushed
    }

    pub(super) fn push(&mut self, action: Action, writes: Vec<CallField>) -> PolicyResult {
        let reads = std::mem::take(&mut self.reads);
        let step = Step {
            when: self.when.clone(),
            action,
            reads,
            writes,
            location: self.location.clone(),
        };
        if let Some(item) = step.item() {
            self.check(&step, &item)?;
            self.ensure_request_id(&step);
        }
        self.section.after.push(step);
        Ok(())
    }

    pub(super) fn check(&self, step: &Step, item: &Yaml) -> PolicyResult {
        let is_url = step.kind() == Some("rewriteUri");
        let expressions =
            [item.get("when"), step.field("expression").filter(|_| !is_url), step.field("key")];
        let has_key = |cel: &str| cel.split('"').skip(1).step_by(2).any(looks_secret);
        let is_body = step.kind() == Some("returnResponse");
        if item.has_text(&|text| {
            self.resources.known_secrets.appear_in(text)
                || !is_body && step.field("template").is_none() && has_secret_field(text)
        }) || expressions.into_iter().flatten().any(|cel| cel.has_text(&has_key))
        {
            return Err(secret_in_policy());
        }
        if item.has_text(&|text| text.split_once("#{").is_some_and(|(_, rest)| rest.contains('}')))
        {
            let message = format!("{ANY_POLICY} has a `#{{...}}` for a pipeline to fill in.");
            return Err(Finding::new(message, "Write its value in the export, and import again."));
        }
        let list = if self.stage == Stage::Outbound { "outbound" } else { "inbound" };
        let parameters = step.reads.iter().filter_map(|call_field| {
            if let CallField::Parameter(name) = call_field { Some(name.as_str()) } else { None }
        });
        let parameters = Vec::from_iter(parameters.collect::<BTreeSet<_>>());
        self.resources.schema.check_policy(list, item, &parameters).map_err(|reason| {
            Finding::new(
                format!("keygate does not take this policy: {}.", code_span(&reason)),
                "Write it within keygate's rules.",
            )
        })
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
        matches!(value.of_type, Type::Text | Type::Int | Type::Bool)
    }
}
