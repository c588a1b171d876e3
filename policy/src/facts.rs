//! What is known of a call before any policy runs. No policy changes it, and it borrows no snapshot.

use std::net::IpAddr;
use std::sync::Arc;

use http::{HeaderName, HeaderValue, Method};
use keygate_core::{KeyNames, Name, Scope, Template};
use smol_str::SmolStr;

use crate::certificate::ClientCertificate;

/// As much of an Api as its policies may know.
pub struct ApiOutline {
    pub name: Name,
    /// With no outer slashes.
    pub path: String,
    pub key_names: KeyNames,
    pub key_header: Option<HeaderName>,
    pub has_credentials: bool,
    pub llm: Option<keygate_llm::Llm>,
    /// The names in `spec.backends`.
    pub backends: Vec<String>,
    pub operations: Vec<OperationOutline>,
}

pub struct OperationOutline {
    pub name: SmolStr,
    pub template: Template,
}

/// The optional fields are `None` in a call that is refused before they are known.
#[non_exhaustive]
pub struct Facts {
    pub method: Method,
    pub scheme: SmolStr,
    /// As the client gave it.
    pub host: HeaderValue,
    pub address: Option<IpAddr>,
    /// Set only if a policy is to check it.
    pub client_certificate: Option<Arc<ClientCertificate>>,
    /// When the call arrived, in Unix milliseconds.
    pub now: i64,
    /// Normalised. It starts with the Api's path as declared, since that part matches in several spellings.
    pub path: SmolStr,
    /// Normalised, if the caller has spelled the Api's part otherwise.
    pub original_path: Option<SmolStr>,
    pub api: Option<Arc<ApiOutline>>,
    /// A position in the Api's operations.
    pub operation: Option<usize>,
    pub product: Option<ProductFacts>,
    pub subscription: Option<SubscriptionFacts>,
}

pub struct ProductFacts {
    pub name: Name,
    pub portal_namespace: Option<SmolStr>,
}

pub struct SubscriptionFacts {
    pub name: Name,
    pub owner: SmolStr,
    pub scope: Scope,
    /// Where its quota periods start, in Unix seconds.
    pub start: i64,
}

impl Facts {
    /// The facts of a call that has not been routed.
    pub fn new(
        method: Method,
        scheme: &str,
        host: HeaderValue,
        address: Option<IpAddr>,
        now: i64,
    ) -> Self {
        let (path, original_path, api, operation, product, subscription) = Default::default();
        let scheme = scheme.into();
        Self {
            method,
            scheme,
            host,
            address,
            client_certificate: None,
            now,
            path,
            original_path,
            api,
            operation,
            product,
            subscription,
        }
    }

    pub(crate) fn has_foreign_product(&self) -> bool {
        let both = self.product.as_ref().zip(self.api.as_ref());
        both.is_some_and(|(product, api)| product.name.namespace() != api.name.namespace())
    }

    pub(crate) fn operation(&self) -> Option<&OperationOutline> {
        self.api.as_ref()?.operations.get(self.operation?)
    }

    pub(crate) fn template(&self) -> Option<&Template> {
        Some(&self.operation()?.template)
    }

    /// The path after the Api's own.
    pub(crate) fn rest(&self) -> &str {
        match self.api.as_ref().map_or(0, |api| api.path.len()) {
            0 => &self.path,
            own => self.path.get(1 + own..).unwrap_or_default(),
        }
    }
}
