//! `cors`.

use std::sync::LazyLock;

use regex::Regex;

use super::limit::period;
use super::origins::{Cors, as_sent};
use super::step::{Action, Step};
use super::translation::{PolicyResult, Translation, policy_error};
use crate::csharp::{CallField, quote};
use crate::finding::code_span;
use crate::secrecy::shown;
use crate::xml::Element;
use crate::yaml::Yaml;

/// An origin that repeats the caller's, and so allows any.
static ECHO: LazyLock<Regex> = LazyLock::new(|| {
    Regex::new(
        r#"^\s*@\(context\.Request\.Headers\.GetValueOrDefault\("[Oo]rigin"(, *"[^"]*")?\)\)\s*$"#,
    )
    .expect("the pattern is fixed")
});

impl Translation<'_> {
    pub(super) fn cors(&mut self, policy: &Element) -> PolicyResult {
        let lists = ["allowed-origins", "allowed-methods", "allowed-headers", "expose-headers"];
        self.allow_only(policy, &["allow-credentials", "terminate-unmatched-request"], &lists);
        if !self.when.is_empty() {
            return Err(policy_error(
                policy,
                "is conditional",
                "Write one `cors` for the Api, or for each operation.",
            ));
        }
        let mut origins = Vec::new();
        let mut listed = policy.clone();
        let all = listed.children.iter_mut().flat_map(|list| &mut list.children);
        all.filter(|own| own.name == "origin" && ECHO.is_match(&own.text))
            .for_each(|own| own.text = "*".into());
        for origin in self.listed_constants(&listed, "allowed-origins", "origin") {
            match as_sent(&origin) {
                _ if origin == "*"
                    || self.resources.known_secrets.appear_in(&origin)
                    || origin.contains("#{") =>
                {
                    origins.push(origin)
                }
                Some(sent) => origins.extend((!origins.contains(&sent)).then_some(sent)),
                None => self.note(format!(
                    "No browser sends the origin {}, so it is left out.",
                    code_span(&shown(&origin))
                )),
            }
        }
        if origins.iter().any(|origin| origin == "*") {
            origins = vec!["*".into()];
        }
        let mut methods: Vec<_> = self
            .listed_constants(policy, "allowed-methods", "method")
            .iter()
            .map(|m| m.to_uppercase())
            .collect();
        if methods.is_empty() {
            methods = vec!["GET".into(), "POST".into()];
        }
        let age = policy
            .named("allowed-methods")
            .next()
            .map(|methods| self.number(methods, "preflight-result-max-age"));
        let rights = Yaml::of("allowedMethods", methods)
            .with_nonempty(
                "allowedHeaders",
                self.listed_constants(policy, "allowed-headers", "header"),
            )
            .with_nonempty(
                "exposeHeaders",
                self.listed_constants(policy, "expose-headers", "header"),
            )
            .with_some(
                "allowCredentials",
                self.flag(policy, "allow-credentials")?.filter(|allows| *allows),
            )
            .with_some("maxAge", age.transpose()?.flatten().map(period));
        let cors = Cors {
            origins,
            rights,
            follows_product: self.section.has_base && matches!(self.scope, "api" | "operation"),
            terminates_unmatched: self.flag(policy, "terminate-unmatched-request")? == Some(true),
        };
        let step = Step::new(Action::Policy("cors", cors.fields()), &self.location);
        if !cors.origins.is_empty() {
            self.check(&step, &step.item().unwrap_or(Yaml::map()))?;
        }
        if cors.terminates_unmatched && cors.origins != ["*"] {
            let known = cors
                .origins
                .iter()
                .map(|origin| format!(", {}", quote(origin)))
                .collect::<String>();
            self.reads.push(CallField::Header("origin".into()));
            let is_unlisted = format!(
                r#"request.method in ["GET", "HEAD"] && !(header("Origin").lower() in [""{known}])"#
            );
            self.push_policy_if(is_unlisted, "returnResponse", Yaml::map())?;
        }
        self.push(Action::Cors(cors), Vec::new())
    }
}
