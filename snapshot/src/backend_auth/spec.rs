//! The fields of `credentials`, and the Secrets' entries that they name.

use std::collections::BTreeMap;

use http::HeaderName;
use http::header::{AUTHORIZATION, HOST};
use keygate_core::header::settable;
use keygate_core::schema::{self, is_default, rule};
use keygate_core::{FieldError, ServiceUrl};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

const ONE_AUTHORIZATION: &str = "give basic or oauth2, and not both: each is sent in Authorization";
const ONE_CLIENT: &str = "give exactly one of secretName and federated";
/// The form fields that the gateway itself sends to a token endpoint.
const OWN_PARAMETERS: [&str; 5] =
    ["grant_type", "client_id", "client_secret", "client_assertion", "client_assertion_type"];

/// The one entry of a [`Federated::source`].
pub const TOKEN_ENTRY: &str = "token";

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
#[schemars(extend("x-kubernetes-validations" = rule(
    "has(self.secretName) != has(self.federated)",
    ONE_CLIENT,
)))]
#[non_exhaustive]
pub struct OAuth2 {
    /// The token endpoint's URL. A host with no dot is a Service in this namespace.
    #[schemars(length(max = 2048), pattern(schema::URL))]
    pub token_url: String,
    /// The scopes to ask for.
    #[serde(default, skip_serializing_if = "is_default")]
    #[schemars(length(max = 32), inner(length(min = 1, max = 512)))]
    pub scopes: Vec<String>,
    /// Further form fields, such as audience or resource. They are stored in a ConfigMap, so hold no secrets.
    #[serde(default, skip_serializing_if = "is_default")]
    #[schemars(extend("maxProperties" = 16, "additionalProperties" = {
        "type": "string", "maxLength": 2048,
    }))]
    pub parameters: BTreeMap<String, String>,
    /// A Secret in the Api's namespace, with clientId and clientSecret.
    #[serde(default, skip_serializing_if = "is_default")]
    #[schemars(length(max = 253), pattern(schema::SECRET))]
    pub secret_name: String,
    /// Signs in with a ServiceAccount's token, in place of secretName.
    #[serde(default, skip_serializing_if = "is_default")]
    pub federated: Option<Federated>,
    /// PEM certificates of the authorities to trust for an https tokenUrl, in place of the system's.
    #[serde(default, skip_serializing_if = "is_default")]
    #[schemars(length(min = 1, max = 65536))]
    pub ca_bundle: Option<String>,
}

/// A ServiceAccount's token as the client assertion, as in Azure's workload identity.
#[derive(Debug, Clone, Default, PartialEq, Eq, Hash, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct Federated {
    /// A ServiceAccount in the Api's own namespace, with the label keygate.dev/credential: "true".
    #[schemars(length(max = 253), pattern(schema::SECRET))]
    pub service_account_name: String,
    /// The client that trusts this ServiceAccount at the token endpoint.
    #[schemars(length(max = 512), pattern(r"^[!-~]+$"))]
    pub client_id: String,
    /// The token's audience, such as api://AzureADTokenExchange. The chart's
    /// operator.federatedAudiences has to list it.
    #[schemars(length(max = 253), pattern(r"^[!-~]+$"))]
    pub audience: String,
}

impl Federated {
    /// The token's name among an Api's `secrets`. No Secret has a colon in its name.
    #[doc(hidden)]
    pub fn source(&self) -> String {
        format!("{}:{}", self.service_account_name, self.audience)
    }
}

impl OAuth2 {
    fn check(&self) -> Result<(), FieldError> {
        ServiceUrl::before_query(&self.token_url)
            .map_err(|why| FieldError::new("tokenUrl", why))?;
        let has_one_client = self.secret_name.is_empty() == self.federated.is_some();
        FieldError::unless(has_one_client, "secretName", ONE_CLIENT)?;
        for name in self.parameters.keys() {
            let field = format!("parameters.{name}");
            let is_own = OWN_PARAMETERS.iter().any(|own| own.eq_ignore_ascii_case(name));
            FieldError::unless(!is_own, &field, "remove it: the gateway sends this field itself")?;
            let is_twice = name == "scope" && !self.scopes.is_empty();
            FieldError::unless(!is_twice, &field, "move it to scopes")?;
        }
        Ok(())
    }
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
    pub fn federated(&self) -> Option<&Federated> {
        self.oauth2.as_ref()?.federated.as_ref()
    }

    /// The Secret that has an OAuth 2 client's id and secret.
    pub(super) fn client_secret(&self) -> Option<&String> {
        self.oauth2.as_ref().filter(|of| of.federated.is_none()).map(|of| &of.secret_name)
    }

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
            ("oauth2", self.client_secret(), ["clientId", "clientSecret"]),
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
        self.oauth2.iter().try_for_each(OAuth2::check).map_err(|error| error.within("oauth2"))?;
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
