//! `rewrite-uri` and `set-method`.

use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};

use super::backend::query_fields;
use super::credential::{Credential, Slot};
use super::step::Action;
use super::translation::{Carried, Translation, cannot};
use crate::csharp::{Thing, Value};
use crate::xml::Element;
use crate::yaml::Yaml;

const NOT_IN_A_URL: &AsciiSet = &CONTROLS.add(b' ').add(b'"').add(b'<').add(b'>').add(b'`');

impl Translation<'_> {
    fn only_in_an_api(&self, policy: &Element) -> Carried {
        match self.setting.is_in_product {
            true => Err(cannot(
                policy,
                "has no equivalent in a Product",
                "Move it to the Apis, with a `when` on `product`.",
            )),
            false => Ok(()),
        }
    }

    pub(super) fn set_method(&mut self, policy: &Element) -> Carried {
        self.only_in_an_api(policy)?;
        let method = self.constant(policy, "method", &policy.text)?.to_uppercase();
        self.policy("setMethod", Yaml::of("method", method), vec![Thing::Method])
    }

    pub(super) fn rewrite_uri(&mut self, policy: &Element) -> Carried {
        self.only_in_an_api(policy)?;
        self.allow(policy, &["template", "copy-unmatched-params"], &[])?;
        let copies = self.flag(policy, "copy-unmatched-params")?.unwrap_or(true);
        let copies = Yaml::map().with_some("copyUnmatchedParams", (!copies).then_some(false));
        let url = self.text(policy, policy.attribute("template").unwrap_or_default().trim())?;
        let Some(template) = url.text.as_ref().map(|text| text.replace("&amp;", "&")) else {
            if !url.is_of_parameters {
                self.note("What a caller supplies to `rewrite-uri` is percent-encoded, so it adds no segment or field.");
            }
            return self.policy(
                "rewriteUri",
                Yaml::of("expression", worked_out(policy, &url)?).and(copies),
                vec![Thing::Url],
            );
        };
        let (path, query) = template.split_once('?').unwrap_or((&template, ""));
        let (mut kept, mut credentials) = (Vec::new(), Vec::new());
        for field in query.split('&').filter(|field| !field.is_empty()) {
            let is_secret = |(name, value): &(String, String)| {
                !value.contains('{') && self.library.is_secret_field(name, value)
            };
            match query_fields(field).next().filter(is_secret) {
                Some((name, value)) => credentials.push(Credential::new(
                    Slot::Query(name),
                    &value,
                    &self.library.values,
                )),
                None => kept.push(field),
            }
        }
        let slash =
            if path.starts_with('/') || path.is_empty() && !kept.is_empty() { "" } else { "/" };
        let template =
            format!("{slash}{path}{}{}", if kept.is_empty() { "" } else { "?" }, kept.join("&"));
        if self.library.known.are_in(&template) {
            return Err(super::translation::secret_in_policy());
        }
        let template =
            self.with_parameters(&utf8_percent_encode(&template, NOT_IN_A_URL).to_string());
        let lacks = |name| self.setting.parameters.is_some_and(|all| !all.contains(name));
        if self.reads.iter().any(|read| matches!(read, Thing::Parameter(name) if lacks(name))) {
            return Err(cannot(
                policy,
                "needs a parameter that the operation lacks",
                "Add it to the `urlTemplate`.",
            ));
        }
        self.policy("rewriteUri", Yaml::of("template", template).and(copies), vec![Thing::Url])?;
        credentials
            .into_iter()
            .try_for_each(|credential| self.push(Action::SendWith(credential), Vec::new()))
    }

    /// Notes the parameters in `template`, and spells them as the operation does.
    fn with_parameters(&mut self, template: &str) -> String {
        let mut pieces = template.split('{');
        let mut spelt = pieces.next().unwrap_or_default().to_owned();
        for piece in pieces {
            let Some((name, after)) = piece.split_once('}') else { return template.into() };
            let name = name.trim_start_matches('*');
            let known = self
                .setting
                .parameters
                .into_iter()
                .flatten()
                .find(|known| known.eq_ignore_ascii_case(name));
            let name = known.map_or(name, String::as_str);
            self.reads.push(Thing::Parameter(name.into()));
            spelt += &format!("{{{name}}}{after}");
        }
        spelt
    }
}

/// keygate encodes what a caller supplies as one value, so that cannot be the start of the URL.
fn worked_out(policy: &Element, url: &Value) -> Carried<String> {
    if url.cel.split('"').skip(1).step_by(2).any(|literal| literal.contains('{')) {
        return Err(cannot(
            policy,
            "has template parameters within an expression",
            "Write them as `request.params.NAME`.",
        ));
    }
    match url.is_of_parameters
        || ["\"", "request.path"].iter().any(|start| url.cel.starts_with(start))
    {
        true => Ok(url.cel.clone()),
        false => Err(cannot(
            policy,
            "starts with a value that may hold slashes",
            "Write its `expression`, and mind which parts are encoded.",
        )),
    }
}
