//! What every step has to pass before it is written: it holds no secret, and keygate takes it.

use std::collections::BTreeSet;

use super::step::{Stage, Step};
use super::translation::{ANY_POLICY, PolicyResult, Translation, secret_in_policy};
use crate::csharp::CallField;
use crate::export::Fields;
use crate::finding::{Finding, code_span};
use crate::secrecy::{has_secret_field, has_secret_member, is_secret_name, looks_secret};
use crate::yaml::Yaml;

impl Translation<'_> {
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
}
