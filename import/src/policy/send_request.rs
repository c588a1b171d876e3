//! `send-request` and `send-one-way-request`, to a host that is the same for every call.

use super::body::body_fields;
use super::credential::{Credential, Slot};
use super::limit::period;
use super::step::Need;
use super::target::Target;
use super::translation::{PolicyResult, Translation, policy_error, secret_in_policy};
use crate::csharp::{CallField, Type, Value, Variable, quote, variable_name};
use crate::markers::SECRET_START;
use crate::secrecy::has_secret_field;
use crate::xml::Element;
use crate::yaml::Yaml;

const DEFAULT_TIMEOUT: u64 = 60;
const AUTHENTICATION: [&str; 3] =
    ["authentication-basic", "authentication-certificate", "authentication-managed-identity"];

/// A URL's scheme and host, and what follows.
fn split_origin(url: &str) -> Option<(&str, &str)> {
    let host = url.find("://")? + 3;
    Some(url.split_at(url[host..].find(['/', '?']).map_or(url.len(), |at| host + at)))
}

impl Translation<'_> {
    pub(super) fn send_request(&mut self, policy: &Element) -> PolicyResult {
        let attributes = ["mode", "response-variable-name", "timeout", "ignore-error"];
        let children = ["set-url", "set-method", "set-header", "set-body"];
        self.allow_only(policy, &attributes, &[&children[..], &AUTHENTICATION].concat());
        self.refuse_in_product(policy)?;
        if self.choice(policy, "mode", &["new", "copy"])? == Some(1) {
            self.report(policy_error(
                policy,
                "has `mode=\"copy\"`",
                "Name the headers and the body that it is to send.",
            ));
        }
        let (mut target, path) = self.destination(policy)?;
        let (mut fields, mut headers, mut method) = (Yaml::map(), Vec::new(), "GET".to_owned());
        for part in &policy.children {
            match part.name.as_str() {
                "set-method" => method = self.constant(part, "method", &part.text)?.to_uppercase(),
                "set-body" => fields = body_fields(self.body(part)?),
                "set-header" => {
                    let set = self.assignment(part)?;
                    match &set.values[..] {
                        [Value { text: Some(text), .. }]
                            if self.is_secret_header(&set.name, text) =>
                        {
                            target.add_credentials(&[
                                self.credential(Slot::Header(set.name.clone()), text)?
                            ]);
                        }
                        [] => {}
                        [_] => headers.push(set.fields(&set.values, set.action)),
                        _ => {
                            return Err(policy_error(
                                part,
                                "has several values",
                                "Write one for each.",
                            ));
                        }
                    }
                }
                name if AUTHENTICATION.contains(&name) => {
                    target.add_credentials(&[self.authentication(part)?])
                }
                _ => {}
            }
        }
        let (mut writes, mut variable) = (Vec::new(), None);
        let ignores_errors = self.flag(policy, "ignore-error")? == Some(true);
        if policy.name == "send-request" {
            let name = variable_name(&self.required_attribute(policy, "response-variable-name")?);
            let response = Variable {
                of_type: Type::Object("IResponse".into()),
                may_be_null: ignores_errors,
                ..Variable::default()
            };
            writes.push(CallField::Variable(name.clone(), response.clone()));
            self.declare(name.clone(), response);
            variable = Some(name);
        }
        let timeout = self.number(policy, "timeout")?.unwrap_or(DEFAULT_TIMEOUT).clamp(1, 86_400);
        let fields = Yaml::of("backend", Need::UNSET)
            .with("method", method)
            .and(path)
            .with_nonempty("headers", headers)
            .and(fields)
            .with_some("ignoreError", (ignores_errors && variable.is_some()).then_some(true))
            .with_some("variable", variable)
            .with("timeout", period(timeout));
        self.push_needing("sendRequest", fields, writes, Need::Backend(target))
    }

    /// The backend, and the field `path` or `pathExpression`.
    fn destination(&mut self, policy: &Element) -> PolicyResult<(Target, Yaml)> {
        let not_fixed = || {
            policy_error(
                policy,
                "works out its host, or has no `set-url`",
                "Write a `sendRequest` for each host, each with a `when`.",
            )
        };
        let url = policy.named("set-url").next().ok_or_else(not_fixed)?;
        self.allow_only(url, &[], &[]);
        let url = self.text(policy, url.text.trim())?;
        if url.cel.trim_start_matches('"').starts_with(SECRET_START) {
            return Err(policy_error(
                policy,
                "has a secret as its URL",
                "Write the URL in the export, with only its key in a named value.",
            ));
        }
        let Some(whole) = &url.text else {
            let (start, more) = url.leading_literal().ok_or_else(not_fixed)?;
            let (origin, path) = split_origin(start)
                .filter(|(_, path)| path.starts_with('/'))
                .ok_or_else(not_fixed)?;
            if has_secret_field(path) {
                return Err(secret_in_policy());
            }
            self.note("What a caller supplies to `set-url` is percent-encoded, so it adds no segment or field.");
            return Ok((
                Target::at(origin, self.resources)?,
                Yaml::of("pathExpression", quote(path) + more),
            ));
        };
        let (origin, rest) = split_origin(whole).ok_or_else(not_fixed)?;
        let (path, credentials): (String, Vec<Credential>) = self.without_secret_fields(rest)?;
        let mut target = Target::at(origin, self.resources)?;
        target.add_credentials(&credentials);
        Ok((target, Yaml::of("path", path.replace('{', "%7B").replace('}', "%7D"))))
    }
}
