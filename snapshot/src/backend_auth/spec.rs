//! The fields of `credentials`, and the Secrets' entries that they name.

use http::HeaderName;
use http::header::{AUTHORIZATION, HOST};
use keygate_core::header::settable;
use keygate_core::schema::{self, is_default, rule};
use keygate_core::{FieldError, ServiceUrl};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

const ONE_AUTHORIZATION: &str = "give basic or oauth2, and not both: each is sent in Authorization";

#[derive(Debug, Clone, Default, PartialEq, Eq, Hash, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
#[schemars(extend("x-kubernetes-validations" = rule(
    "!(has(self.basic) && has(self.oauth2))",
    ONE_AUTHORIZATION,
)))]
#[non_exhaustive]
pub struct Credentials {
    /// Request headers, in place of any that the client sent under their names.
    #[serde(skip_serializing_if = "is_default")]
    #[schemars(length(max = 16))]
    pub headers: Vec<SecretValue>,
    /// Query parameters, in place of any that the client sent under their names.
    #[serde(skip_serializing_if = "is_default")]
    #[schemars(length(max = 16))]
    pub query: Vec<SecretValue>,
    /// HTTP Basic authentication. The Secret has username and password.
    #[serde(skip_serializing_if = "is_default")]
    pub basic: Option<FromSecret>,
    /// A bearer token, by OAuth 2's client credentials grant.
    #[serde(skip_serializing_if = "is_default")]
    pub oauth2: Option<OAuth2>,
    /// Mutual TLS. The Secret has tls.crt and tls.key.
    #[serde(skip_serializing_if = "is_default")]
    pub client_certificate: Option<FromSecret>,
}

#[derive(Debug, Clone, Default, PartialEq, Eq, Hash, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct SecretValue {
    /// The header's or the parameter's name.
    #[schemars(length(max = 128), pattern(schema::TOKEN))]
    pub name: String,
    /// A Secret in the Api's namespace.
    #[schemars(length(max = 253), pattern(schema::SECRET))]
    pub secret_name: String,
    /// The Secret's entry that holds the value. Leading and trailing white space is dropped.
    #[schemars(length(max = 253), pattern("^[A-Za-z0-9._-]+$"))]
    pub key: String,
    /// Text before the value, such as "Bearer ".
    #[serde(default, skip_serializing_if = "is_default")]
    #[schemars(length(max = 256), pattern(schema::HEADER_TEXT))]
    pub prefix: String,
}

#[derive(Debug, Clone, Default, PartialEq, Eq, Hash, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct FromSecret {
    /// A Secret in the Api's namespace.
    #[schemars(length(max = 253), pattern(schema::SECRET))]
    pub secret_name: String,
}

#[derive(Debug, Clone, Default, PartialEq, Eq, Hash, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct OAuth2 {
    /// The token endpoint's URL. A host with no dot is a Service in this namespace.
    #[schemars(length(max = 2048), pattern(schema::URL))]
    pub token_url: String,
    /// The scopes to ask for.
    #[serde(default, skip_serializing_if = "is_default")]
    #[schemars(length(max = 32), inner(length(min = 1, max = 512)))]
    pub scopes: Vec<String>,
    /// A Secret in the Api's namespace, with clientId and clientSecret.
    #[schemars(length(max = 253), pattern(schema::SECRET))]
    pub secret_name: String,
    /// PEM certificates of the authorities to trust for an https tokenUrl, in place of the system's.
    #[serde(default, skip_serializing_if = "is_default")]
    #[schemars(length(min = 1, max = 65536))]
    pub ca_bundle: Option<String>,
}

/// An entry of a Secret that credentials are made from.
#[non_exhaustive]
pub struct SecretEntry<'a> {
    /// The field that names the entry, under `credentials`.
    pub field: String,
    pub secret: &'a str,
    pub key: &'a str,
}

impl Credentials {
    #[doc(hidden)]
    pub fn entries(&self) -> Vec<SecretEntry<'_>> {
        let mut entries = Vec::new();
        for (list, values) in [("headers", &self.headers), ("query", &self.query)] {
            entries.extend(values.iter().enumerate().map(|(at, value)| SecretEntry {
                field: format!("{list}[{at}]"),
                secret: &value.secret_name,
                key: &value.key,
            }));
        }
        for (field, secret, keys) in [
            ("basic", self.basic.as_ref().map(|of| &of.secret_name), ["username", "password"]),
            (
                "oauth2",
                self.oauth2.as_ref().map(|of| &of.secret_name),
                ["clientId", "clientSecret"],
            ),
            (
                "clientCertificate",
                self.client_certificate.as_ref().map(|of| &of.secret_name),
                ["tls.crt", "tls.key"],
            ),
        ] {
            let both = |secret| keys.map(|key| SecretEntry { field: field.into(), secret, key });
            entries.extend(secret.map(String::as_str).into_iter().flat_map(both));
        }
        entries
    }

    /// Finds the errors that do not depend on the Secrets' content.
    #[doc(hidden)]
    pub fn check(&self, backend: &ServiceUrl) -> Result<(), FieldError> {
        FieldError::unless(
            self.basic.is_none() || self.oauth2.is_none(),
            "oauth2",
            ONE_AUTHORIZATION,
        )?;
        let is_secure = backend.tls || self.client_certificate.is_none();
        FieldError::unless(
            is_secure,
            "clientCertificate",
            "use an https serviceUrl, or remove this",
        )?;
        if let Some(OAuth2 { token_url, .. }) = &self.oauth2 {
            ServiceUrl::before_query(token_url)
                .map_err(|why| FieldError::new("oauth2.tokenUrl", why))?;
        }
        let uses_authorization = self.basic.is_some() || self.oauth2.is_some();
        let mut taken: Vec<HeaderName> =
            uses_authorization.then_some(AUTHORIZATION).into_iter().collect();
        for (at, header) in self.headers.iter().enumerate() {
            let field = format!("headers[{at}].name");
            let name = settable(&field, &header.name)?;
            FieldError::unless(name != HOST, &field, "choose another header: Host is no secret")?;
            FieldError::unless(
                !taken.contains(&name),
                &field,
                "another credential has this header; remove one",
            )?;
            taken.push(name);
        }
        for (at, parameter) in self.query.iter().enumerate() {
            let is_first =
                self.query[..at].iter().all(|p| !p.name.eq_ignore_ascii_case(&parameter.name));
            let field = format!("query[{at}].name");
            FieldError::unless(is_first, &field, "another credential has this name; remove one")?;
        }
        Ok(())
    }
}
