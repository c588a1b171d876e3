//! `choose`. A first step stores the number of the chosen branch in a variable, and each branch's
//! policies test that variable. So the branch is chosen once, before its policies can change what
//! the conditions read.

use super::step::{Action, Condition, Step};
use super::translation::{PolicyResult, Translation};
use crate::csharp::{CallField, Type, Value, Variable};
use crate::xml::Element;
use crate::yaml::Yaml;

impl Translation<'_> {
    /// `translate_branch` translates the policies inside one `when` or `otherwise`.
    pub(super) fn choose(
        &mut self,
        policy: &Element,
        translate_branch: impl Fn(&mut Self, &Element),
    ) -> PolicyResult {
        self.allow_only(policy, &[], &["when", "otherwise"]);
        let (location, start, errors) =
            (self.location.clone(), self.section.after.len(), self.section.errors.len());
        let own_errors = self.errors.len();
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
        let (depth, mut responding) = (self.when.len(), 0);
        let is_exhaustive = conditions
            .iter()
            .flat_map(|all| all.last())
            .any(|(_, own)| own.constant_bool() == Some(true));
        for (at, branch) in live.iter().enumerate() {
            let first = self.section.after.len();
            self.when.push(Condition::Equals(format!("vars.{name}"), (at + 1).to_string()));
            translate_branch(self, branch);
            self.when.pop();
            let own = self.section.after.get_mut(first..).unwrap_or_default();
            let responds =
                |step: &Step| step.kind() == Some("returnResponse") && step.when.len() == depth + 1;
            responding += usize::from(own.iter().any(responds));
            // Every other call has had its response by now. Without its condition, the last branch
            // shows that no call gets past the `choose`.
            if is_exhaustive && responding == live.len() {
                own.iter_mut()
                    .filter(|step| step.when.len() > depth)
                    .for_each(|step| drop(step.when.remove(depth)));
            }
        }
        let mut steps = self.section.after.split_off(start.min(self.section.after.len()));
        // If no branch has an error or a step that matters, the conditions are not needed.
        if self.section.errors.len() == errors
            && (steps.is_empty() || conditions.is_err() && steps.iter().all(Step::is_dispensable))
        {
            steps
                .iter()
                .take(1)
                .for_each(|_| self.note("A `choose` that only logs or caches is left out."));
            self.errors.truncate(own_errors);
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
        let (mut all, mut failed) = (Vec::new(), None);
        for branch in policy.named("when").chain(policy.named("otherwise")) {
            let is_when = branch.name == "when";
            self.allow_attributes(branch, if is_when { &["condition"] } else { &[] });
            let text =
                if is_when { branch.attribute("condition").unwrap_or_default() } else { "true" };
            let condition = match self.condition(policy, text) {
                Ok(condition) => condition,
                Err(error) => {
                    failed.replace(error).into_iter().for_each(|earlier| self.report(earlier));
                    continue;
                }
            };
            match condition.constant_bool() {
                Some(false) => {}
                Some(true) => {
                    return failed.map_or(Ok([all, vec![(branch, condition)]].concat()), Err);
                }
                None => all.push((branch, condition)),
            }
        }
        failed.map_or(Ok(all), Err)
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
        self.set_number(name, cel)
    }

    pub(super) fn set_number(&mut self, name: &str, cel: String) -> PolicyResult {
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
