//! Asks keygate's own schemas and checks about what is to be written, so that `keygate check`
//! finds nothing later.

use keygate_crds::v1alpha1::ApiSpec;
use keygate_crds::validation::SchemaValidator;
use keygate_snapshot::Name;
use keygate_snapshot::current::{ApiEntry, Entry};
use keygate_snapshot::run::ApiChains;
use serde::Deserialize;
use serde_json::Value;

use crate::yaml::Yaml;

pub(crate) struct Schema {
    /// The schema of an Api's `spec`, with none of its fields required.
    api: Value,
    validator: SchemaValidator,
}

impl Schema {
    pub(crate) fn new() -> Self {
        let mut all = keygate_crds::definitions().into_iter();
        let api = all.find(|definition| definition["spec"]["names"]["kind"] == "Api");
        let spec = "/spec/versions/0/schema/openAPIV3Schema/properties/spec";
        let mut api = api.and_then(|api| api.pointer(spec).cloned()).unwrap_or_default();
        api["required"].take();
        Self { api, validator: SchemaValidator::default() }
    }

    /// Checks an Api's whole `spec`, or some of its fields.
    pub(crate) fn check_api(&self, spec: &Yaml) -> Result<(), String> {
        let mut spec = spec.json();
        if let Some(fault) = self.validator.faults(&self.api, &mut spec, "spec").first() {
            // The fault's own remedy may quote the value, which may be a secret.
            let name = fault.field.rsplit('.').next().and_then(|last| last.split('[').next());
            return Err(format!("{}: its size or form is not allowed", name.unwrap_or_default()));
        }
        let spec = ApiSpec::deserialize(&spec).map_err(|why| why.to_string())?;
        let mut entry = ApiEntry::new(Name::new("default", "api"), spec.service_url, spec.timeout);
        (entry.operations, entry.policies) = (spec.operations, spec.policies);
        (entry.backend, entry.backends) = (spec.backend, spec.backends);
        for to in entry.destinations().filter(|to| !to.service_url.is_empty()) {
            to.backend
                .credentials
                .check(&to.service_url.parse()?)
                .map_err(|why| why.to_string())?;
        }
        ApiChains::build(&entry).map_err(|why| why.to_string())?;
        let fits = Entry::Api(entry.into()).fits();
        fits.then_some(()).ok_or_else(|| "it is too large for a ConfigMap".into())
    }

    /// Checks one item of the list `inbound` or `outbound`, in an operation with these parameters.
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
            .with("policies", Yaml::of(list, vec![item.clone()]));
        self.check_api(&spec).map_err(|why| why.replacen(&format!("policies.{list}[0]."), "", 1))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pattern_means_what_it_does_in_go_and_a_fault_quotes_no_value() {
        let check = |origin: &str| {
            let cors = Yaml::of("allowedOrigins", vec![Yaml::from(origin)]);
            Schema::new().check_policy("inbound", &Yaml::of("cors", cors), &[])
        };
        assert_eq!(check("app://a\u{a0}b"), Ok(()));
        assert_eq!(
            check("app://a b"),
            Err("allowedOrigins: its size or form is not allowed".into())
        );
    }
}
