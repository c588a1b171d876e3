//! `choose`. A variable takes the number of the branch, so that it is chosen once, before any of
//! its policies can change what the conditions read.

use super::step::{Action, Condition, Stage};
use super::translation::{Carried, Translation, cannot};
use crate::csharp::{Thing, Type, Value, Variable};
use crate::xml::{Element, is_expression};
use crate::yaml::Yaml;

impl Translation<'_> {
    /// `translate_branch` translates the policies inside one `when` or `otherwise`.
    pub(super) fn choose(
        &mut self,
        policy: &Element,
        translate_branch: impl Fn(&mut Self, &Element),
    ) -> Carried {
        self.allow(policy, &[], &["when", "otherwise"])?;
        let (place, start, faults) =
            (self.place.clone(), self.section.after.len(), self.section.faults.len());
        let (conditions, reads) = (self.conditions(policy), std::mem::take(&mut self.reads));
        let live: Vec<_> = match &conditions {
            Ok(all) => all.iter().map(|(branch, _)| *branch).collect(),
            Err(_) => policy.children.iter().collect(),
        };
        if let Ok([(only, condition)]) = conditions.as_deref()
            && condition.truth() == Some(true)
        {
            translate_branch(self, only);
            return Ok(());
        }
        let name = self.branch_variable();
        for (at, branch) in live.iter().enumerate() {
            self.when.push(Condition::Is(format!("vars.{name}"), (at + 1).to_string()));
            translate_branch(self, branch);
            self.when.pop();
        }
        let mut steps = self.section.after.split_off(start.min(self.section.after.len()));
        // A choice between things that are left out need not be made.
        if steps.is_empty() && self.section.faults.len() == faults {
            return Ok(());
        }
        let conditions = conditions?;
        (self.place, self.reads) = (place, reads);
        match (&conditions[..], &mut steps[..]) {
            (_, []) => {}
            ([(_, condition)], [only])
                if only.kind().is_some() && only.when.len() == self.when.len() + 1 =>
            {
                only.when[self.when.len()] = Condition::Holds(condition.cel.clone());
                only.reads.append(&mut self.reads);
                let item = only.item().unwrap_or(Yaml::map());
                self.check(only, &item)?;
                self.prepare(only);
            }
            _ => self.set_branch(&name, &conditions)?,
        }
        self.section.after.extend(steps);
        Ok(())
    }

    /// The branches that can be taken, each with its condition.
    fn conditions<'e>(&mut self, policy: &'e Element) -> Carried<Vec<(&'e Element, Value)>> {
        let mut all = Vec::new();
        for branch in policy.named("when").chain(policy.named("otherwise")) {
            let text = if branch.name == "when" {
                branch.attribute("condition").unwrap_or_default()
            } else {
                "true"
            };
            let text = self.library.values.write_in(text.trim(), false)?;
            let condition = match text.to_lowercase().parse() {
                Ok(holds) => Value::bool(holds),
                Err(_) if is_expression(&text) && self.stage != Stage::OnError => {
                    self.expression(policy, text.trim(), true)?
                }
                Err(_) => {
                    return Err(cannot(
                        policy,
                        "has a condition that cannot be carried",
                        "Write it as a `when`.",
                    ));
                }
            };
            match condition.truth() {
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
    pub(super) fn set_branch<T>(&mut self, name: &str, conditions: &[(T, Value)]) -> Carried {
        let mut cel = String::new();
        for (at, (_, condition)) in conditions.iter().enumerate() {
            cel += &match condition.truth() {
                Some(true) => (at + 1).to_string(),
                _ => format!("{} ? {} : ", condition.as_a_test(), at + 1),
            };
        }
        cel += if cel.ends_with(' ') { "0" } else { "" };
        let number =
            Thing::Variable(name.into(), Variable { of_type: Type::Int, ..Variable::default() });
        self.push(
            Action::Policy("setVariable", Yaml::of("name", name).with("expression", cel)),
            vec![number],
        )
    }
}
