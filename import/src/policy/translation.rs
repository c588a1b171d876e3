//! The state of one policy document while it is translated, and the means that each policy shares.

use std::collections::BTreeSet;

use super::library::Library;
use super::step::{Action, Condition, Section, Stage, Step};
use crate::csharp::{Setting, Thing, Translator, Type, Value};
use crate::finding::{Finding, Place, code};
use crate::secrecy::{has_secret_field, looks_secret};
use crate::xml::{Element, is_expression};
use crate::yaml::Yaml;

/// One way that an operation says it answers.
#[derive(Debug, Clone)]
pub(crate) struct Example {
    pub status: String,
    pub media_type: String,
    /// `None` if Azure would make one up from a schema.
    pub body: Option<String>,
}

pub(super) type Carried<T = ()> = Result<T, Finding>;

pub(crate) struct Translation<'a> {
    pub(super) library: &'a Library<'a>,
    pub(super) setting: Setting<'a>,
    /// `global`, `product`, `api` or `operation`.
    pub(super) scope: &'static str,
    /// For each of the setting's operations.
    pub(super) examples: &'a [Vec<Example>],
    pub(super) stage: Stage,
    pub(super) section: Section,
    /// The branches that the present policy is in.
    pub(super) when: Vec<Condition>,
    pub(super) place: Place,
    /// What has been read for the step that is being made.
    pub(super) reads: Vec<Thing>,
    pub(super) branches: usize,
    pub(super) fragments: Vec<String>,
    pub(super) work: usize,
}

pub(super) fn cannot(policy: &Element, why: &str, remedy: &str) -> Finding {
    Finding::new(format!("{} {why}.", code(&policy.name)), remedy)
}

/// A fault that starts with this gets the policy's name in its place.
pub(super) const ANY_POLICY: &str = "A policy";

pub(super) fn secret_in_policy() -> Finding {
    let remedy = "Policies hold no secrets. Use a Subscription's key or a backend credential, or write the value in if it is no secret.";
    Finding::new(
        format!("{ANY_POLICY} uses a secret for something other than a backend's credential."),
        remedy,
    )
}

impl Translation<'_> {
    pub(super) fn note(&mut self, what: impl Into<String>) {
        self.section.notes.push(Finding::note(what).at(&self.place));
    }

    /// Anything else that a policy says could change what it does.
    pub(super) fn allow(
        &self,
        policy: &Element,
        attributes: &[&str],
        children: &[&str],
    ) -> Carried {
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
            Some(name) => Err(cannot(
                policy,
                &format!("has {}, which has no equivalent", code(name)),
                "Decide whether you can do without it.",
            )),
            None if !children.is_empty() && !policy.text.trim().is_empty() => Err(cannot(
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
    ) -> Carried<Value> {
        let mut translator = Translator::new(&self.setting);
        let value =
            if is_condition { translator.condition(code) } else { translator.expression(code) };
        self.reads.extend(translator.into_reads());
        if value.is_ok() && code.contains("Regex.IsMatch") {
            self.note("Where .NET could read a pattern otherwise, text that is not printable ASCII gets 500.");
        }
        value.map_err(|why| match why.contains("a secret") {
            true => secret_in_policy(),
            false if code.contains(".Body") => cannot(
                policy,
                "reads a body",
                "keygate does not read bodies. Do this in the backend.",
            ),
            false => cannot(
                policy,
                &format!("uses {why}"),
                "Write it in CEL if you can, or move it to the backend.",
            ),
        })
    }

    /// Text or an expression, with its named values.
    pub(super) fn value(&mut self, policy: &Element, text: &str) -> Carried<Value> {
        match self.library.values.write_in(text, false)? {
            code if is_expression(&code) => self.expression(policy, code.trim(), false),
            text => Ok(Value::literal(&text)),
        }
    }

    /// The same as a string, which is empty for null.
    pub(super) fn text(&mut self, policy: &Element, text: &str) -> Carried<Value> {
        self.value(policy, text)?
            .written()
            .map_err(|why| cannot(policy, &format!("uses {why}"), "Write it in CEL."))
    }

    /// Text that has to be the same for every call.
    pub(super) fn constant(&mut self, policy: &Element, what: &str, text: &str) -> Carried<String> {
        let value = self.value(policy, text.trim())?;
        let flag = value.truth().map(|holds| holds.to_string());
        let text = flag.or(value.written().ok().and_then(|value| value.text));
        text.ok_or_else(|| {
            cannot(
                policy,
                &format!("works out its `{what}` for each call"),
                "Write one policy for each value, each with a `when`.",
            )
        })
    }

    pub(super) fn fixed(&mut self, policy: &Element, name: &str) -> Carried<Option<String>> {
        policy.attribute(name).map(|text| self.constant(policy, name, text)).transpose()
    }

    pub(super) fn required(&mut self, policy: &Element, name: &str) -> Carried<String> {
        self.fixed(policy, name)?.ok_or_else(|| {
            cannot(policy, &format!("has no `{name}`"), "Mend it, and import again.")
        })
    }

    fn parsed<T: std::str::FromStr>(&mut self, policy: &Element, name: &str) -> Carried<Option<T>> {
        let parse = |text: String| match text.trim().to_lowercase().parse() {
            Ok(value) => Ok(value),
            Err(_) if self.library.known.are_in(&text) => Err(secret_in_policy()),
            Err(_) => Err(cannot(
                policy,
                &format!("has a `{name}` that cannot be read"),
                "Mend it, and import again.",
            )),
        };
        self.fixed(policy, name)?.map(parse).transpose()
    }

    pub(super) fn number(&mut self, policy: &Element, name: &str) -> Carried<Option<u64>> {
        self.parsed(policy, name)
    }

    pub(super) fn flag(&mut self, policy: &Element, name: &str) -> Carried<Option<bool>> {
        self.parsed(policy, name)
    }

    /// The texts of the children called `item`, which have to be all that `holder` has.
    pub(super) fn constants(&mut self, holder: &Element, item: &str) -> Carried<Vec<String>> {
        holder.named(item).map(|child| self.constant(holder, item, &child.text)).collect()
    }

    /// The same, within each child called `list`.
    pub(super) fn listed(
        &mut self,
        policy: &Element,
        list: &str,
        item: &str,
    ) -> Carried<Vec<String>> {
        let mut all = Vec::new();
        for holder in policy.named(list) {
            self.allow(holder, &["preflight-result-max-age"], &[item])?;
            all.extend(self.constants(holder, item)?);
        }
        Ok(all)
    }

    pub(super) fn policy(
        &mut self,
        kind: &'static str,
        fields: Yaml,
        writes: Vec<Thing>,
    ) -> Carried {
        self.push(Action::Policy(kind, fields), writes)
    }

    /// The same, for the calls where `cel` holds.
    pub(super) fn policy_if(&mut self, cel: String, kind: &'static str, fields: Yaml) -> Carried {
        self.when.push(Condition::Holds(cel));
        let pushed = self.policy(kind, fields, Vec::new());
        self.when.pop();
        pushed
    }

    pub(super) fn push(&mut self, action: Action, writes: Vec<Thing>) -> Carried {
        let reads = std::mem::take(&mut self.reads);
        let step =
            Step { when: self.when.clone(), action, reads, writes, place: self.place.clone() };
        if let Some(item) = step.item() {
            self.check(&step, &item)?;
            self.prepare(&step);
        }
        self.section.after.push(step);
        Ok(())
    }

    pub(super) fn check(&self, step: &Step, item: &Yaml) -> Carried {
        let is_url = step.kind() == Some("rewriteUri");
        let expressions =
            [item.get("when"), step.field("expression").filter(|_| !is_url), step.field("key")];
        let has_key = |cel: &str| cel.split('"').skip(1).step_by(2).any(looks_secret);
        let is_body = step.kind() == Some("returnResponse");
        if item.has_text(&|text| {
            self.library.known.are_in(text)
                || !is_body && step.field("template").is_none() && has_secret_field(text)
        }) || expressions.into_iter().flatten().any(|cel| cel.has_text(&has_key))
        {
            return Err(secret_in_policy());
        }
        if item.has_text(&|text| text.split_once("#{").is_some_and(|(_, rest)| rest.contains('}')))
        {
            let what = format!("{ANY_POLICY} has a `#{{...}}` for a pipeline to fill in.");
            return Err(Finding::new(what, "Write its value in the export, and import again."));
        }
        let list = if self.stage == Stage::Outbound { "outbound" } else { "inbound" };
        let parameters = step.reads.iter().filter_map(|thing| {
            if let Thing::Parameter(name) = thing { Some(name.as_str()) } else { None }
        });
        let parameters = Vec::from_iter(parameters.collect::<BTreeSet<_>>());
        self.library.schema.check_policy(list, item, &parameters).map_err(|why| {
            Finding::new(
                format!("keygate does not take this policy: {}.", code(&why)),
                "Write it within keygate's rules.",
            )
        })
    }

    /// `context.RequestId` is one id for the whole call, which its first reader makes.
    pub(super) fn prepare(&mut self, step: &Step) {
        if step.reads.contains(&Thing::RequestId) {
            let fields = Yaml::of("name", "request_id").with("expression", "uuid()");
            let when = vec![Condition::Holds("!has(vars.request_id)".into())];
            self.section.after.push(Step {
                when,
                ..Step::new(Action::Policy("setVariable", fields), &self.place)
            });
        }
    }

    pub(super) fn is_storable(value: &Value) -> bool {
        matches!(value.of_type, Type::Text | Type::Int | Type::Bool)
    }
}
