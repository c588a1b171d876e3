//! Where a call goes: `serviceUrl`, `set-backend-service`, backends and `forward-request`.

use percent_encoding::percent_decode_str;
use serde_json::Value;

use super::credential::{Credential, Slot};
use super::resources::SharedResources;
use super::step::{Action, Stage};
use super::target::Target;
use super::translation::{PolicyResult, Translation, policy_error};
use crate::export::{Fields, Resource, last_id_segment};
use crate::finding::{Finding, code_span};
use crate::markers::SECRET_START;
use crate::xml::{Element, is_expression};

pub(crate) const DEFAULT_TIMEOUT: u64 = 300;

impl Target {
    /// The caller has already substituted named values in `url`.
    pub(crate) fn at(url: &str, resources: &SharedResources) -> Result<Self, Finding> {
        let url = url.trim().split('#').next().unwrap_or_default();
        let (base, query) = url.split_once('?').unwrap_or((url, ""));
        let unusable = |reason: &str| {
            Finding::new(
                format!("The backend's address {reason}."),
                "Write it in `serviceUrl`, or among the `backends`.",
            )
        };
        if resources.known_secrets.appear_in(base) {
            return Err(unusable("is a secret"));
        }
        let url = Self::plain_url(base).ok_or_else(|| unusable("is no plain http or https URL"))?;
        let mut target = Self { url, ..Self::default() };
        for (name, value) in query_fields(query) {
            if resources.is_secret_field(&name, &value) {
                target.credentials.push(Credential::new(
                    Slot::Query(name),
                    &value,
                    &resources.named_values,
                ));
            } else {
                target.query.push((name, value));
            }
        }
        Ok(target)
    }

    fn of_backend(backend: &Resource, resources: &SharedResources) -> Result<Self, Finding> {
        let refused = |reason: &str, remedy: &str| {
            Err(Finding::new(format!("The backend {} {reason}.", code_span(&backend.id)), remedy))
        };
        if let Some(error) = backend.errors_in(&["url", "credentials", "tls"]).into_iter().next() {
            return Err(error);
        }
        let (tls, credentials) = (backend.field("tls"), backend.field("credentials"));
        if !backend.field("pool").is_null() {
            return refused(
                "is a pool",
                "Put a Service or a load balancer before its members, and name that.",
            );
        } else if !backend.field("properties").field("serviceFabricCluster").is_null() {
            return refused(
                "is a Service Fabric cluster",
                "Name the service's own address, or its reverse proxy's.",
            );
        } else if !backend.field("proxy").text("url").is_empty() {
            return refused(
                "is reached through a proxy",
                "Name an address that the gateway can reach.",
            );
        } else if ["validateCertificateChain", "validateCertificateName"]
            .iter()
            .any(|check| tls.flag(check) == Some(false))
            && backend.text("url").starts_with("https")
        {
            return refused(
                "has its certificate unchecked",
                "Give `backend.caBundle`, or `backend.serverName`.",
            );
        } else if !credentials.field("managedIdentity").is_null() {
            return refused(
                "takes a managed identity",
                "Register an application, and use `backend.credentials.oauth2`.",
            );
        }
        let substituted = |text: &str| match resources.named_values.substitute(text, false)? {
            text if is_expression(&text) => Err(Finding::new(
                "A backend's credential is an expression.",
                "Write it as a `setHeader`.",
            )),
            text => Ok(text),
        };
        let mut target = Self::at(&substituted(backend.text("url"))?, resources)?;
        let joined = |values: &Value| match values {
            Value::Array(all) => all.iter().filter_map(Value::as_str).collect::<Vec<_>>().join(","),
            one => one.as_str().unwrap_or_default().into(),
        };
        let headers = credentials
            .entries("header")
            .map(|(name, values)| (Slot::Header(name.clone()), joined(values)));
        let query = credentials
            .entries("query")
            .map(|(name, values)| (Slot::Query(name.clone()), joined(values)));
        let authorization = Some(credentials.field("authorization"))
            .filter(|authorization| authorization.is_object())
            .map(|authorization| {
                (
                    Slot::Header("Authorization".into()),
                    format!("{} {}", authorization.text("scheme"), authorization.text("parameter")),
                )
            });
        for (slot, text) in headers.chain(query).chain(authorization) {
            target.credentials.retain(|earlier| !earlier.slot.collides_with(&slot));
            target.credentials.push(Credential::new(
                slot,
                &substituted(&text)?,
                &resources.named_values,
            ));
        }
        let certificate = credentials
            .items("certificateIds")
            .iter()
            .chain(credentials.items("certificate"))
            .find_map(Value::as_str);
        target
            .credentials
            .extend(certificate.map(|id| Credential::certificate(&last_id_segment(id))));
        Ok(target)
    }
}

/// The query's names and values, percent-decoded.
pub(super) fn query_fields(query: &str) -> impl Iterator<Item = (String, String)> {
    let plain = |text: &str| percent_decode_str(text).decode_utf8_lossy().into_owned();
    query.split('&').filter(|field| !field.is_empty()).map(move |field| {
        let (name, value) = field.split_once('=').unwrap_or((field, ""));
        (plain(name), plain(value))
    })
}

impl Translation<'_> {
    pub(super) fn set_backend_service(&mut self, policy: &Element) -> PolicyResult {
        let target = match (
            self.constant_attribute(policy, "backend-id")?,
            self.constant_attribute(policy, "base-url")?,
        ) {
            (Some(id), None) => {
                let missing = || {
                    policy_error(
                        policy,
                        &format!(
                            "names the backend {}, which is not in the export",
                            code_span(&id)
                        ),
                        "Add it, and import again.",
                    )
                };
                let backend = self
                    .resources
                    .export
                    .backends
                    .get(&last_id_segment(&id))
                    .filter(|_| !id.contains(SECRET_START))
                    .ok_or_else(missing)?;
                if !backend.field("circuitBreaker").is_null() {
                    self.note(format!(
                        "The circuit breaker of the backend {} is left out.",
                        code_span(&backend.id)
                    ));
                }
                Target::of_backend(backend, self.resources)?
            }
            (None, Some(url)) => Target::at(&url, self.resources)?,
            _ => {
                return Err(policy_error(
                    policy,
                    "needs one of `backend-id` and `base-url`",
                    "Mend it, and import again.",
                ));
            }
        };
        self.allow_only(policy, &["backend-id", "base-url"], &[])?;
        self.push(Action::SendTo(target), Vec::new())
    }

    pub(super) fn forward_request(&mut self, policy: &Element) -> PolicyResult {
        let harmless =
            ["buffer-request-body", "buffer-response", "continue-timeout", "http-version"];
        let flags = ["follow-redirects", "fail-on-error-status-code"];
        self.allow_only(
            policy,
            &[&harmless[..], &flags, &["timeout", "timeout-ms"]].concat(),
            &[],
        )?;
        let milliseconds = self.number(policy, "timeout-ms")?.map(|all| all.div_ceil(1000));
        let seconds = self.number(policy, "timeout")?.or(milliseconds).unwrap_or(DEFAULT_TIMEOUT);
        self.push(Action::Forward(seconds.clamp(1, 86_400)), Vec::new())?;
        for flag in flags {
            if self.flag(policy, flag)? == Some(true) {
                return Err(policy_error(
                    policy,
                    &format!("has `{flag}`"),
                    "Decide whether clients can take the backend's own answer.",
                ));
            }
        }
        if self.stage != Stage::Backend
            || !self.when.is_empty()
            || self.constant_attribute(policy, "http-version")?.is_some_and(|v| v == "2")
        {
            return Err(policy_error(
                policy,
                "is conditional, or asks for HTTP/2",
                "keygate forwards every call that no policy answers. See `backend.protocol`.",
            ));
        }
        Ok(())
    }
}
