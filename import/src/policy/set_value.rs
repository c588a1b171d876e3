//! `set-header`, `set-query-parameter` and `set-variable`.

use percent_encoding::percent_decode_str;

use super::credential::Slot;
use super::step::{Action, Condition, Stage};
use super::translation::{PolicyResult, Translation, policy_error, secret_in_policy};
use crate::csharp::{CallField, Value, Variable, is_single_valued, variable_name};
use crate::finding::code_span;
use crate::secrecy::{is_secret_name, looks_secret};
use crate::xml::Element;
use crate::yaml::Yaml;

/// What `set-header` and `set-query-parameter` have in common.
pub(super) struct Assignment {
    pub name: String,
    /// The `exists-action`, as keygate spells it.
    pub action: &'static str,
    /// Empty if the action is `Delete`.
    pub values: Vec<Value>,
}

impl Assignment {
    pub(super) fn fields(&self, values: &[Value], action: &str) -> Yaml {
        let fields = Yaml::of("name", &self.name);
        let fields = match values.iter().map(|value| value.text.clone()).collect::<Option<Vec<_>>>()
        {
            Some(texts) => fields.with_nonempty("values", texts),
            None => fields.with("expression", &values[0].cel),
        };
        fields.with_some("existsAction", (action != "Override").then_some(action))
    }
}

impl Translation<'_> {
    pub(super) fn assignment(&mut self, policy: &Element) -> PolicyResult<Assignment> {
        self.allow_only(policy, &["name", "exists-action"], &["value"]);
        let name = self.required_attribute(policy, "name")?;
        let actions = ["Override", "Skip", "Append", "Delete"];
        let action = actions[self.choice(policy, "exists-action", &actions)?.unwrap_or(0)];
        let mut values = Vec::new();
        for value in policy.named("value").filter(|_| action != "Delete") {
            self.allow_only(value, &[], &[]);
            self.text(policy, value.text.trim())
                .map(|own| values.push(own))
                .unwrap_or_else(|error| self.report(error));
        }
        if values.is_empty() && action != "Delete" {
            values.push(Value::literal(""));
        }
        if policy.name == "set-header" && !is_single_valued(&name) {
            let joined = |all: Value, next: &Value| all.append(&Value::literal(","))?.append(next);
            let all = values
                .split_first()
                .map(|(first, rest)| rest.iter().try_fold(first.clone(), joined));
            values = all
                .transpose()
                .map_err(|reason| policy_error(policy, &reason, ""))?
                .into_iter()
                .collect();
        }
        Ok(Assignment { name, action, values })
    }

    pub(super) fn is_secret_header(&self, name: &str, value: &str) -> bool {
        !value.is_empty()
            && (is_secret_name(name)
                || looks_secret(value)
                || self.resources.known_secrets.appear_in(value))
    }

    pub(super) fn set_header(&mut self, policy: &Element) -> PolicyResult {
        let set = self.assignment(policy)?;
        let (lower, texts) =
            (set.name.to_lowercase(), set.values.iter().filter_map(|v| v.text.as_deref()));
        let is_secret = texts.clone().any(|text| self.is_secret_header(&set.name, text));
        match self.stage {
            Stage::Outbound | Stage::OnError
                if texts.clone().any(|text| self.resources.known_secrets.appear_in(text))
                    || is_secret && is_secret_name(&set.name) =>
            {
                Err(secret_in_policy())
            }
            Stage::Outbound | Stage::OnError => {
                self.push_assignment(policy, "setHeader", &set, CallField::ResponseHeader(lower))
            }
            _ if is_secret => {
                self.send_secret(&set, Slot::Header(set.name.clone()), CallField::Header(lower))
            }
            _ => self.push_assignment(policy, "setHeader", &set, CallField::Header(lower)),
        }
    }

    pub(super) fn set_query_parameter(&mut self, policy: &Element) -> PolicyResult {
        let set = self.assignment(policy)?;
        let (call_field, mut texts) = (
            CallField::Query(set.name.to_lowercase()),
            set.values.iter().filter_map(|v| v.text.as_deref()),
        );
        if texts.clone().any(|text| self.resources.is_secret_field(&set.name, text)) {
            return self.send_secret(&set, Slot::Query(set.name.clone()), call_field);
        }
        let is_encoded = texts.any(|text| percent_decode_str(text).count() < text.len());
        self.push_assignment(policy, "setQueryParameter", &set, call_field)?;
        match is_encoded {
            true => Err(policy_error(
                policy,
                "has a value that is percent-encoded already",
                "keygate encodes it again. Write it decoded, if that is what the backend expects.",
            )),
            false => Ok(()),
        }
    }

    fn push_assignment(
        &mut self,
        policy: &Element,
        kind: &'static str,
        set: &Assignment,
        call_field: CallField,
    ) -> PolicyResult {
        if set.values.len() < 2 || set.values.iter().all(|value| value.text.is_some()) {
            return self.push_policy(kind, set.fields(&set.values, set.action), vec![call_field]);
        }
        if set.action == "Skip" || self.reads.contains(&call_field) {
            return Err(policy_error(
                policy,
                "works out several values",
                "Write one policy for each.",
            ));
        }
        let reads = self.reads.clone();
        for (at, value) in set.values.chunks(1).enumerate() {
            self.reads.clone_from(&reads);
            self.push_policy(
                kind,
                set.fields(value, if at == 0 { set.action } else { "Append" }),
                vec![call_field.clone()],
            )?;
        }
        Ok(())
    }

    fn send_secret(&mut self, set: &Assignment, slot: Slot, call_field: CallField) -> PolicyResult {
        let [Value { text: Some(text), .. }] = &set.values[..] else {
            return Err(secret_in_policy());
        };
        let function = if matches!(slot, Slot::Query(_)) { "query" } else { "header" };
        let action = Action::SendWith(self.credential(slot, text)?);
        if set.action == "Append" {
            self.note(format!(
                "The credential {} replaces any that the client sends, where Azure sent both.",
                code_span(&set.name)
            ));
        }
        if set.action != "Skip" {
            return self.push(action, Vec::new());
        }
        let name = self.branch_variable();
        self.reads.push(call_field);
        let is_absent = Value::is_absent(function, &set.name);
        self.set_branch(&name, &[((), is_absent)])?;
        self.only_if(Some(Condition::Equals(format!("vars.{name}"), "1".into())), |this| {
            this.push(action, Vec::new())
        })
    }

    pub(super) fn set_variable(&mut self, policy: &Element) -> PolicyResult {
        self.allow_only(policy, &["name", "value"], &[]);
        let azure_name = self.required_attribute(policy, "name")?;
        let (name, value) = (
            variable_name(&azure_name),
            self.value(policy, policy.attribute("value").unwrap_or_default())?,
        );
        if !Self::is_storable(&value) {
            return Err(policy_error(
                policy,
                "keeps what is no string, number, bool or JSON",
                "Write its uses in CEL.",
            ));
        }
        if is_secret_name(&azure_name) && value.text.as_ref().is_some_and(|text| !text.is_empty()) {
            return Err(secret_in_policy());
        }
        let is_secret = is_secret_name(&azure_name) || value.is_secret();
        let variable = Variable {
            of_type: value.of_type.clone(),
            may_be_null: value.may_be_null(),
            is_secret,
            constant: None,
        };
        let fields = Yaml::of("name", &name).with("expression", value.cel_or_null());
        self.push_policy(
            "setVariable",
            fields,
            vec![CallField::Variable(name.clone(), variable.clone())],
        )?;
        self.declare(name, variable);
        Ok(())
    }
}
