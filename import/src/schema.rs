//! Puts what is to be written through the checks of the API server and the operator, so that neither
//! finds an error later.

use keygate_crds::v1alpha1::ApiSpec;
use keygate_crds::validation;
use keygate_snapshot::Name;
use keygate_snapshot::current::Entry;
use serde::Deserialize;
use serde_json::Value;

use crate::secrecy::shown;
use crate::yaml::Yaml;

const MAX_REASONS: usize = 16;

/// The schema of an Api's `spec`, with none of its fields required.
pub(crate) struct Schema(validation::Schema);

impl Schema {
    pub(crate) fn new() -> Self {
        let mut all = keygate_crds::definitions().into_iter();
        let api = all.find(|definition| definition["spec"]["names"]["kind"] == "Api");
        let spec = "/spec/versions/0/schema/openAPIV3Schema/properties/spec";
        let mut api = api.and_then(|api| api.pointer(spec).cloned()).unwrap_or_default();
        api["required"].take();
        Self(validation::Schema::new(api))
    }

    /// Checks an Api's whole `spec`, or some of its fields. The error has a line for each reason.
    pub(crate) fn check_api(&self, spec: &Yaml) -> Result<(), String> {
        let mut spec = spec.json();
        let errors = self.0.errors(&mut spec);
        if !errors.is_empty() {
            // The error's own remedy may quote a value that is a secret.
            let reason = |field: &str| {
                let name = field
                    .rsplit('.')
                    .next()
                    .and_then(|last| last.split('[').next())
                    .unwrap_or_default();
                let value =
                    spec.pointer(&format!("/{}", field.replace(['.', '['], "/").replace(']', "")));
                match value.filter(|own| {
                    !own.is_object() && !own.is_array() && own.to_string().len() <= 100
                }) {
                    Some(Value::String(text)) => {
                        format!("{name}: {:?} is not allowed", shown(text))
                    }
                    Some(other) => format!("{name}: {other} is not allowed"),
                    None => format!("{name}: its size or form is not allowed"),
                }
            };
            return Err(Vec::from_iter(
                errors.iter().take(MAX_REASONS).map(|error| reason(&error.field)),
            )
            .join("\n"));
        }
        let spec = ApiSpec::deserialize(&spec).map_err(|why| why.to_string())?;
        let mut entry = spec.entry(&Name::new("default", "api"));
        if entry.service_url.is_empty() {
            entry.service_url = "https://backend.example".into();
        }
        entry.check().map_err(|why| why.to_string())?;
        let fits = Entry::Api(entry.into()).fits();
        fits.then_some(()).ok_or_else(|| "it is too large for a ConfigMap".into())
    }

    /// Checks one item of a list of policies, in an operation with these parameters.
    pub(crate) fn check_policy(
        &self,
        list: &str,
        item: &Yaml,
        parameters: &[&str],
    ) -> Result<(), String> {
        let template: String = parameters.iter().map(|name| format!("/{{{name}}}")).collect();
        let operation =
            Yaml::of("name", "any").with("method", "GET").with("urlTemplate", template + "/");
        let spec = Yaml::of("operations", vec![operation])
            .with(
                "backends",
                vec![Yaml::of("name", "unset").with("serviceUrl", "https://unset.invalid")],
            )
            .with("policies", Yaml::of(list, vec![item.clone()]));
        self.check_api(&spec).map_err(|why| why.replacen(&format!("policies.{list}[0]."), "", 1))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pattern_means_what_it_does_in_go_and_an_error_quotes_no_secret() {
        let check = |origin: &str| {
            let cors = Yaml::of("allowedOrigins", vec![Yaml::from(origin)]);
            Schema::new().check_policy("inbound", &Yaml::of("cors", cors), &[])
        };
        assert_eq!(check("app://a\u{a0}b"), Ok(()));
        assert_eq!(
            check("app://a b?sig=abc"),
            Err(r#"allowedOrigins: "app://a b?sig=(hidden)" is not allowed"#.into())
        );
    }

    #[test]
    fn what_the_operator_or_a_cel_rule_would_refuse_is_an_error() {
        let operation = |name: &str, template: &str| {
            Yaml::of("name", name).with("method", "GET").with("urlTemplate", template)
        };
        let twins = vec![operation("a", "/{x}"), operation("b", "/{y}")];
        let plain = Yaml::of("serviceUrl", "http://a.test");
        for (spec, error) in [
            (Yaml::of("operations", twins), "matches the same calls"),
            (plain.with("backend", Yaml::of("serverName", "a")), "use an https serviceUrl"),
            (Yaml::of("path", "a/../b"), r#"path: "a/../b" is not"#),
        ] {
            let found = Schema::new().check_api(&spec).unwrap_err();
            assert!(found.contains(error), "{found}");
        }
    }
}
