//! `cors`.

use super::limit::period;
use super::origins::Cors;
use super::step::{Action, Step};
use super::translation::{Carried, Translation, cannot};
use crate::csharp::{Thing, quote};
use crate::xml::Element;
use crate::yaml::Yaml;

impl Cors {
    pub(crate) fn action(&self) -> Action {
        Action::Policy(
            "cors",
            Yaml::of("allowedOrigins", self.origins.clone()).and(self.terms.clone()),
        )
    }
}

impl Translation<'_> {
    pub(super) fn cors(&mut self, policy: &Element) -> Carried {
        let lists = ["allowed-origins", "allowed-methods", "allowed-headers", "expose-headers"];
        self.allow(policy, &["allow-credentials", "terminate-unmatched-request"], &lists)?;
        if !self.when.is_empty() {
            return Err(cannot(
                policy,
                "is conditional",
                "Write one `cors` for the Api, or for each operation.",
            ));
        }
        let origins = self.listed(policy, "allowed-origins", "origin")?;
        let mut origins: Vec<_> =
            origins.iter().map(|origin| origin.trim_end_matches('/').to_lowercase()).collect();
        if origins.iter().any(|origin| origin == "*") {
            origins = vec!["*".into()];
        }
        let mut methods: Vec<_> = self
            .listed(policy, "allowed-methods", "method")?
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
        let terms = Yaml::of("allowedMethods", methods)
            .with_any("allowedHeaders", self.listed(policy, "allowed-headers", "header")?)
            .with_any("exposeHeaders", self.listed(policy, "expose-headers", "header")?)
            .with_some(
                "allowCredentials",
                self.flag(policy, "allow-credentials")?.filter(|allows| *allows),
            )
            .with_some("maxAge", age.transpose()?.flatten().map(period));
        let cors = Cors {
            origins,
            terms,
            is_last: self.flag(policy, "terminate-unmatched-request")? == Some(true),
        };
        let step = Step::new(cors.action(), &self.place);
        self.check(&step, &step.item().unwrap_or(Yaml::map()))?;
        if cors.is_last && cors.origins != ["*"] {
            let known =
                cors.origins.iter().map(|origin| quote(origin)).collect::<Vec<_>>().join(", ");
            self.reads.push(Thing::Header("origin".into()));
            let is_stranger = format!(
                r#"request.method in ["GET", "HEAD"] && !(header("Origin").lower() in ["", {known}])"#
            );
            self.policy_if(is_stranger, "returnResponse", Yaml::map())?;
        }
        self.push(Action::Cors(cors), Vec::new())
    }
}
