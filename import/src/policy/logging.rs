//! `trace` and `emit-metric`, as fields of the access log.

use super::translation::{PolicyResult, Translation, policy_error};
use crate::csharp::{CallField, quote};
use crate::names::slug;
use crate::xml::Element;
use crate::yaml::Yaml;

impl Translation<'_> {
    pub(super) fn trace(&mut self, policy: &Element) -> PolicyResult {
        let message = policy.named("message").next().unwrap_or(policy).text.trim();
        self.log(policy, "source", ("message", message), "metadata")
    }

    /// A dimension with no value is one that the log's line has anyway.
    pub(super) fn emit_metric(&mut self, policy: &Element) -> PolicyResult {
        self.log(
            policy,
            "name",
            ("value", policy.attribute("value").unwrap_or("@(1)")),
            "dimension",
        )
    }

    /// The field is named by the attribute `named_by`. It is a map of `first` and each `child`.
    fn log(
        &mut self,
        policy: &Element,
        named_by: &str,
        first: (&str, &str),
        child: &str,
    ) -> PolicyResult {
        let more =
            policy.named(child).filter_map(|own| own.attribute("name").zip(own.attribute("value")));
        let mut entries = Vec::new();
        for (name, text) in [first].into_iter().chain(more) {
            let value = self.value(policy, text)?;
            let reads_body = value.cel.contains(".body")
                || self
                    .reads
                    .iter()
                    .any(|read| matches!(read, CallField::Body | CallField::ResponseBody));
            if value.is_secret() || reads_body || !Self::is_storable(&value) {
                return Err(policy_error(policy, "logs a body or a secret", ""));
            }
            entries.push(format!("{}: {}", quote(name), value.cel_or_null()));
        }
        let stem = slug(&self.required_attribute(policy, named_by)?, 56);
        let is_same = |own: &str| own.starts_with(&stem);
        let earlier = self
            .section
            .steps()
            .filter(|step| step.kind() == Some("setLogField") && is_same(step.text("name")))
            .count();
        let name = if earlier == 0 { stem } else { format!("{stem}-{}", earlier + 1) };
        let note = format!("`{}` writes to `fields.{name}` in the access log.", policy.name);
        let fields =
            Yaml::of("name", name).with("expression", format!("{{{}}}", entries.join(", ")));
        self.push_policy("setLogField", fields, Vec::new()).map(|()| self.note(note))
    }
}
