//! Reading a policy's attributes and children, whose values have to be the same for every call.

use super::translation::{PolicyResult, Translation, policy_error, secret_in_policy};
use crate::csharp::{CallField, Variable, variable_name};
use crate::finding::code_span;
use crate::secrecy::shown;
use crate::xml::Element;

impl Translation<'_> {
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
}
