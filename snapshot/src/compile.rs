//! Checking an Api as a whole, and compiling its policies. The operator, `keygate check` and the
//! import all use this one check.

use std::collections::BTreeMap;

use keygate_core::{FieldError, ServiceUrl, Template};
use keygate_policy::{ApiChains, ApiOutline, OperationOutline, Requirement};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, ServerName};

use crate::backend::Backend;
use crate::entry::ApiEntry;

impl ApiEntry {
    /// The outline's operations stop before the first operation whose `urlTemplate` does not parse.
    pub(crate) fn outline(&self) -> ApiOutline {
        let operations = self.operations.iter().map_while(|operation| {
            let template = operation.url_template.parse().ok()?;
            Some(OperationOutline { name: operation.name.as_str().into(), template })
        });
        ApiOutline {
            name: self.name.clone(),
            path: self.path.clone(),
            key_names: self.key_names.clone(),
            key_header: self.key_names.header_name(),
            has_credentials: self.has_credentials(),
            llm: self.llm,
            backends: self.backends.iter().map(|backend| backend.name.clone()).collect(),
            operations: operations.collect(),
        }
    }

    /// An error's field starts at the Api's `spec`.
    #[doc(hidden)]
    pub fn compile_policies(&self) -> Result<ApiChains, FieldError> {
        let of_operations = self.operations.iter().map(|operation| &operation.policies);
        ApiChains::compile(&self.outline(), &self.policies, of_operations)
    }

    /// Finds every error that does not depend on another object. Returns the compiled policies.
    #[doc(hidden)]
    pub fn check(&self) -> Result<ApiChains, FieldError> {
        for (at, backend) in self.backends.iter().enumerate() {
            backend.check_pool(&self.backends).map_err(|e| e.within(format!("backends[{at}]")))?;
        }
        for to in self.destinations() {
            let within = |FieldError { field, remedy }| FieldError::new(to.field(&field), remedy);
            let url = to
                .service_url
                .parse()
                .map_err(|why| FieldError::new(to.field("serviceUrl"), why))?;
            check_tls(&to.backend, &url).map_err(within)?;
            let credentials = &to.backend.credentials;
            let trust = credentials.oauth2.as_ref().and_then(|grant| grant.ca_bundle.as_deref());
            let checked = credentials.check(&url).and(check_bundle("oauth2.caBundle", trust));
            checked.map_err(|error| within(error.within("credentials")))?;
        }
        let mut seen = BTreeMap::new();
        for (at, operation) in self.operations.iter().enumerate() {
            let field = |name| format!("operations[{at}].{name}");
            let template = operation.url_template.parse::<Template>();
            let template = template.map_err(|why| FieldError::new(field("urlTemplate"), why))?;
            if let Some(first) = seen.insert((&operation.method, template), &operation.name) {
                let remedy = format!("operation {first} matches the same calls; remove one");
                return Err(FieldError::new(field("urlTemplate"), remedy));
            }
        }
        self.compile_policies()
    }

    /// What a gateway needs to read the entry, if not every gateway can. `chains` are its policies.
    #[doc(hidden)]
    pub fn requirement(&self, chains: &ApiChains) -> Option<Requirement> {
        let of_backends = self.destinations().filter_map(|to| {
            let grant = to.backend.credentials.oauth2.as_ref();
            let fields = [
                ("retry", to.backend.retry.is_some()),
                ("circuitBreaker", to.backend.circuit_breaker.is_some()),
                ("insecureSkipVerify", to.backend.insecure_skip_verify),
                ("credentials.oauth2.federated", grant.is_some_and(|g| g.federated.is_some())),
                ("credentials.oauth2.parameters", grant.is_some_and(|g| !g.parameters.is_empty())),
            ];
            Some(to.field(fields.iter().find(|(_, is_given)| *is_given)?.0))
        });
        let pool = self.backends.iter().position(|backend| !backend.pool.is_empty());
        let fields = (of_backends.chain(pool.map(|at| format!("backends[{at}].pool"))))
            .chain(self.max_body_bytes.map(|_| "maxBodyBytes".into()))
            .chain(self.llm.map(|_| "llm".into()));
        let of_fields = fields.map(|field| Requirement::new(2, field));
        Requirement::highest(chains.requirement().into_iter().chain(of_fields))
    }
}

fn check_tls(backend: &Backend, url: &ServiceUrl) -> Result<(), FieldError> {
    let fields = [
        ("caBundle", backend.ca_bundle.is_some()),
        ("serverName", backend.server_name.is_some()),
        ("insecureSkipVerify", backend.insecure_skip_verify),
    ];
    if let Some((field, _)) = fields.into_iter().find(|(_, is_given)| *is_given && !url.tls) {
        return Err(FieldError::new(field, "use an https serviceUrl, or remove this"));
    }
    if backend.insecure_skip_verify && backend.ca_bundle.is_some() {
        let remedy = "remove this or caBundle, which it would leave unused";
        return Err(FieldError::new("insecureSkipVerify", remedy));
    }
    let server_name = backend.server_name.as_deref().unwrap_or(url.host());
    if url.tls && ServerName::try_from(server_name).is_err() {
        return Err(FieldError::new(
            "serverName",
            "give the DNS name in the backend's certificate",
        ));
    }
    check_bundle("caBundle", backend.ca_bundle.as_deref())
}

fn check_bundle(field: &str, bundle: Option<&str>) -> Result<(), FieldError> {
    if let Some(pem) = bundle {
        let certificates = CertificateDer::pem_slice_iter(pem.as_bytes()).flatten();
        let (usable, _) = rustls::RootCertStore::empty().add_parsable_certificates(certificates);
        if usable == 0 {
            return Err(FieldError::new(
                field,
                "give certificates as PEM text, not as base64 or as a file's name",
            ));
        }
    }
    Ok(())
}
