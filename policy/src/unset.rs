//! Finds expressions that read a variable, a claim or a parameter that no call can have.

use keygate_core::FieldError;
use keygate_expression::Section;

use crate::chain::{Chain, CompiledPolicy};
use crate::context::Provided;
use crate::facts::OperationOutline;
use crate::policies::send_request::RESPONSE_FIELDS;

/// CEL cannot raise an error, so an expression that has to fail reads this variable.
const FAILS_ON_PURPOSE: &str = "never_set";

impl Chain {
    /// `others` are the chains of other scopes that can run on the same call as this chain, and `operations`
    /// are those whose calls run this chain. Each error's field starts under `policies`.
    pub fn unset_reads<'a>(
        &'a self,
        others: impl Iterator<Item = &'a Chain> + Clone,
        operations: impl Iterator<Item = &'a OperationOutline> + Clone,
    ) -> Vec<FieldError> {
        let mut errors = Vec::new();
        for reader in self.all() {
            let required = reader.notes.requires.iter();
            for (field, wanted) in
                required.filter(|(_, read)| !reader.notes.tests_for.contains(read))
            {
                let provides = |policy: &CompiledPolicy| {
                    policy.notes.provides.as_ref() == Some(wanted) && may_run_before(policy, reader)
                };
                let is_provided = match wanted {
                    Provided::Parameter(name) => operations.clone().any(|operation| {
                        operation.template.parameter_names().any(|own| own == name)
                    }),
                    Provided::Variable(name) if name == FAILS_ON_PURPOSE => true,
                    _ => {
                        self.all().any(provides)
                            || others.clone().flat_map(Chain::all).any(provides)
                    }
                };
                let error = FieldError::new(reader.place_of(field), remedy(wanted));
                if !is_provided && !errors.contains(&error) {
                    errors.push(error);
                }
            }
            for (field, name, inner) in &reader.notes.reads_within {
                let all = self.all().chain(others.clone().flat_map(Chain::all));
                let setters = Vec::from_iter(all.filter(|own| own.variable_set() == Some(name)));
                let is_a_response =
                    !setters.is_empty() && setters.iter().all(|own| own.info.kind == "sendRequest");
                if is_a_response && !RESPONSE_FIELDS.contains(&inner.as_str()) {
                    let known = RESPONSE_FIELDS.join(", ");
                    let why = format!(
                        "vars.{name} has no {inner}, so reading it fails the call; write one of {known}"
                    );
                    errors.push(FieldError::new(reader.place_of(field), why));
                }
            }
        }
        errors
    }
}

fn may_run_before(first: &CompiledPolicy, second: &CompiledPolicy) -> bool {
    // A Product's outbound policies may run before the Api's or after them.
    let either_way = first.section == Section::Outbound && second.rank == 1 && first.rank > 1;
    (first.section, first.rank, first.index) < (second.section, second.rank, second.index)
        || either_way && second.section == Section::Outbound
}

fn remedy(missing: &Provided) -> String {
    match missing {
        Provided::Variable(name) => format!(
            "no earlier policy sets vars.{name}, so reading it fails the call; correct the name, or add a setVariable"
        ),
        Provided::Parameter(name) => format!(
            "no urlTemplate here has the parameter {name}, so reading it fails the call; correct the name, or add {{{name}}} to the operation"
        ),
        Provided::Claims => {
            "no earlier policy sets jwt, so reading a claim fails the call; add a validateJwt"
                .into()
        }
        Provided::Certificate => {
            "no earlier policy sets clientCertificate, so reading it fails the call; add a validateClientCertificate"
                .into()
        }
    }
}
