//! `choose`. A first step stores the number of the chosen branch in a variable, and each branch's
//! policies test that variable. So the branch is chosen once, before its policies can change what
//! the conditions read.

use super::step::{Action, Condition, Stage};
use super::translation::{PolicyResult, Translation, policy_error};
use crate::csharp::{CallField, Type, Value, Variable};
use crate::xml::{Element, is_expression};
use crate::yaml::Yaml;

impl Translation<'_> {
    /// `translate_branch` translates the policies inside one `when` or `otherwise`.
    pub(super) fn choose(
        &mut self,
        policy: &Element,
        translate_branch: impl Fn(&mut Self, &Element),
    ) -> PolicyResult {
        self.allow_only(policy, &[], &["when", "otherwise"])?;
        let (location, start, errors) =
            (self.location.clone(), self.section.after.len(), self.section.errors.len());
        let (conditions, reads) = (self.conditions(policy), std::mem::take(&mut self.reads));
        let live: Vec<_> = match &conditions {
            Ok(all) => all.iter().map(|(branch, _)| *branch).collect(),
            Err(_) => policy.children.iter().collect(),
        };
        if let Ok([(only, condition)]) = conditions.as_deref()
            && condition.constant_bool() == Some(true)
        {
            translate_branch(self, only);
            return Ok(());
        }
        let name = self.branch_variable();
        for (at, branch) in live.iter().enumerate() {
            self.when.push(Condition::Equals(format!("vars.{name}"), (at + 1).to_string()));
            translate_branch(self, branch);
            self.when.pop();
        }
        let mut steps = self.section.after.split_off(start.min(self.section.after.len()));
        // If no branch has a step or an error, the conditions are not needed.
        if steps.is_empty() && self.section.errors.len() == errors {
            return Ok(());
        }
        let conditions = conditions?;
        (self.location, self.reads) = (location, reads);
        match (&conditions[..], &mut steps[..]) {
            (_, []) => {}
            ([(_, condition)], [only])
                if only.kind().is_some() && only.when.len() == self.when.len() + 1 =>
            {
                only.when[self.when.len()] = Condition::Cel(condition.cel.clone());
                only.reads.append(&mut self.reads);
                let item = only.item().unwrap_or(Yaml::map());
                self.check(only, &item)?;
                self.ensure_request_id(only);
            }
            _ => self.set_branch(&name, &conditions)?,
        }
        self.section.after.extend(steps);
        Ok(())
    }

    /// The branches that can be taken, each with its condition.
    fn conditions<'e>(&mut self, policy: &'e Element) -> PolicyResult<Vec<(&'e Element, Value)>> {
        let mut all = Vec::new();
        for branch in policy.named("when").chain(policy.named("otherwise")) {
            let text = if branch.name == "when" {
                branch.attribute("condition").unwrap_or_default()
            } else {
                "true"
            };
            let text = self.resources.named_values.substitute(text.trim(), false)?;
            let condition = match text.to_lowercase().parse() {
                Ok(holds) => Value::bool(holds),
                Err(_) if is_expression(&text) && self.stage != Stage::OnError => {
                    self.expression(policy, text.trim(), true)?
                }
                Err(_) => {
                    return Err(policy_error(
                        policy,
                        "has a condition that cannot be carried",
                        "Write it as a `when`.",
                    ));
                }
            };
            match condition.constant_bool() {
                Some(false) => {}
                Some(true) => return Ok([all, vec![(branch, condition)]].concat()),
                None => all.push((branch, condition)),
            }
        }
        Ok(all)
    }

    pub(super) fn branch_variable(&mut self) -> String {
        self.branches += 1;
        format!(
            "{}_branch{}",
            self.scope,
            if self.branches == 1 { String::new() } else { self.branches.to_string() }
        )
    }

    /// Sets `name` to the number of the first condition that holds, or to 0.
    pub(super) fn set_branch<T>(&mut self, name: &str, conditions: &[(T, Value)]) -> PolicyResult {
        let mut cel = String::new();
        for (at, (_, condition)) in conditions.iter().enumerate() {
            cel += &match condition.constant_bool() {
                Some(true) => (at + 1).to_string(),
                _ => format!("{} ? {} : ", condition.as_condition(), at + 1),
            };
        }
        cel += if cel.ends_with(' ') { "0" } else { "" };
        let number = CallField::Variable(
            name.into(),
            Variable { of_type: Type::Int, ..Variable::default() },
        );
        self.push(
            Action::Policy("setVariable", Yaml::of("name", name).with("expression", cel)),
            vec![number],
        )
    }
}
