//! `rewrite-uri` and `set-method`.

use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};

use super::backend_url::query_fields;
use super::credential::{Credential, Slot};
use super::step::Action;
use super::translation::{PolicyResult, Translation, policy_error};
use crate::csharp::{CallField, Value};
use crate::xml::Element;
use crate::yaml::Yaml;

const NOT_IN_A_URL: &AsciiSet = &CONTROLS.add(b' ').add(b'"').add(b'<').add(b'>').add(b'`');

impl Translation<'_> {
    pub(super) fn set_method(&mut self, policy: &Element) -> PolicyResult {
        self.refuse_in_product(policy)?;
        self.allow_only(policy, &[], &[]);
        let method = self.constant(policy, "method", &policy.text)?.to_uppercase();
        self.push_policy("setMethod", Yaml::of("method", method), vec![CallField::Method])
    }

    pub(super) fn rewrite_uri(&mut self, policy: &Element) -> PolicyResult {
        self.refuse_in_product(policy)?;
        self.allow_only(policy, &["template", "copy-unmatched-params"], &[]);
        let copies = self.flag(policy, "copy-unmatched-params")?.unwrap_or(true);
        let copies = Yaml::map().with_some("copyUnmatchedParams", (!copies).then_some(false));
        let url = self.text(policy, policy.attribute("template").unwrap_or_default().trim())?;
        let Some(template) = url.text.as_ref().map(|text| text.replace("&amp;", "&")) else {
            if !url.uses_only_parameters {
                self.note("What a caller supplies to `rewrite-uri` is percent-encoded, so it adds no segment or field.");
            }
            return self.push_policy(
                "rewriteUri",
                Yaml::of("expression", url_expression(policy, &url)?).and(copies),
                vec![CallField::Url],
            );
        };
        let (template, credentials) = self.without_secret_fields(&template)?;
        let template = self.with_parameters(&template);
        let lacks = |name| self.context.parameters.is_some_and(|all| !all.contains(name));
        if self.reads.iter().any(|read| matches!(read, CallField::Parameter(name) if lacks(name))) {
            return Err(policy_error(
                policy,
                "needs a parameter that the operation lacks",
                "Add it to the `urlTemplate`.",
            ));
        }
        self.push_policy(
            "rewriteUri",
            Yaml::of("template", template).and(copies),
            vec![CallField::Url],
        )?;
        credentials
            .into_iter()
            .try_for_each(|credential| self.push(Action::SendWith(credential), Vec::new()))
    }

    /// A path with its query, percent-encoded, and the query's secrets as credentials.
    pub(super) fn without_secret_fields(
        &self,
        template: &str,
    ) -> PolicyResult<(String, Vec<Credential>)> {
        let (path, query) = template.split_once('?').unwrap_or((template, ""));
        let (mut kept, mut credentials) = (Vec::new(), Vec::new());
        for field in query.split('&').filter(|field| !field.is_empty()) {
            let is_secret = |(name, value): &(String, String)| {
                !value.contains('{') && self.resources.is_secret_field(name, value)
            };
            match query_fields(field).next().filter(is_secret) {
                Some((name, value)) => credentials.push(Credential::new(
                    Slot::Query(name),
                    &value,
                    &self.resources.named_values,
                )),
                None => kept.push(field),
            }
        }
        let slash =
            if path.starts_with('/') || path.is_empty() && !kept.is_empty() { "" } else { "/" };
        let template =
            format!("{slash}{path}{}{}", if kept.is_empty() { "" } else { "?" }, kept.join("&"));
        if self.resources.known_secrets.appear_in(&template) {
            return Err(super::translation::secret_in_policy());
        }
        Ok((utf8_percent_encode(&template, NOT_IN_A_URL).to_string(), credentials))
    }

    /// Records the parameters that `template` reads, and gives each the case that it has in the
    /// operation.
    fn with_parameters(&mut self, template: &str) -> String {
        let mut pieces = template.split('{');
        let mut normalized = pieces.next().unwrap_or_default().to_owned();
        for piece in pieces {
            let Some((name, after)) = piece.split_once('}') else { return template.into() };
            let name = name.trim_start_matches('*');
            let known = self
                .context
                .parameters
                .into_iter()
                .flatten()
                .find(|known| known.eq_ignore_ascii_case(name));
            let name = known.map_or(name, String::as_str);
            self.reads.push(CallField::Parameter(name.into()));
            normalized += &format!("{{{name}}}{after}");
        }
        normalized
    }
}

/// The CEL for a computed URL. keygate percent-encodes a caller's input as a single value, so the
/// URL cannot start with such input.
fn url_expression(policy: &Element, url: &Value) -> PolicyResult<String> {
    if url.cel.split('"').skip(1).step_by(2).any(|literal| literal.contains('{')) {
        return Err(policy_error(
            policy,
            "has template parameters within an expression",
            "Write them as `request.params.NAME`.",
        ));
    }
    match url.uses_only_parameters
        || ["\"", "request.path"].iter().any(|start| url.cel.starts_with(start))
    {
        true => Ok(url.cel.clone()),
        false => Err(policy_error(
            policy,
            "starts with a value that may hold slashes",
            "Write its `expression`, and mind which parts are encoded.",
        )),
    }
}
