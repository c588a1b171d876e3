use keygate_core::header::header_name;
use keygate_core::schema::{self, is_default, rule};
use keygate_core::{FieldError, Period};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::context::{CompileContext, Needs};
use crate::cors_rule::{CorsRule, as_browsers_write};
use crate::step::{Action, Policy};

const NAME_ORIGINS: &str = "with allowCredentials, name each origin: * would let any site in";

/// Responds to browsers' preflights, and adds CORS headers to responses and refusals.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[schemars(extend("x-kubernetes-validations" = rule(
    "!(has(self.allowCredentials) && self.allowCredentials && '*' in self.allowedOrigins)",
    NAME_ORIGINS,
)))]
pub struct Cors {
    /// Origins such as https://app.example.com, https://*.example.com for its subdomains, or * for any.
    #[schemars(length(min = 1, max = 128))]
    #[schemars(inner(
        length(max = 512),
        pattern(r"^(\*|[A-Za-z][A-Za-z0-9+.-]*://(\*\.)?[^/*\s]+/?)$")
    ))]
    pub allowed_origins: Vec<String>,
    /// Methods that a preflight may ask for, or * for any. Default: GET, HEAD and POST.
    #[serde(default, skip_serializing_if = "is_default")]
    #[schemars(length(max = 32), inner(length(max = 32), pattern(schema::TOKEN)))]
    pub allowed_methods: Vec<String>,
    /// Headers that a preflight may ask for, or * for any. The Api's key header is always allowed.
    #[serde(default, skip_serializing_if = "is_default")]
    #[schemars(length(max = 128), inner(length(max = 128), pattern(schema::TOKEN)))]
    pub allowed_headers: Vec<String>,
    /// Response headers that scripts may read.
    #[serde(default, skip_serializing_if = "is_default")]
    #[schemars(length(max = 128), inner(length(max = 128), pattern(schema::TOKEN)))]
    pub expose_headers: Vec<String>,
    /// Whether browsers may send cookies. Default: false.
    #[serde(default, skip_serializing_if = "is_default")]
    pub allow_credentials: bool,
    /// How long a browser may keep a preflight's response, such as 10m.
    #[serde(default, skip_serializing_if = "is_default")]
    #[serde(deserialize_with = "keygate_core::period::or_zero::deserialize")]
    #[schemars(schema_with = "keygate_core::period::or_zero::schema")]
    pub max_age: Option<Period>,
}

/// Responds to browsers' preflights, and adds CORS headers to responses and refusals.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[schemars(extend("x-kubernetes-validations" = rule(
    "!(has(self.allowCredentials) && self.allowCredentials && '*' in self.allowedOrigins)",
    NAME_ORIGINS,
)))]
#[non_exhaustive]
pub struct SelectiveCors {
    /// Origins such as https://app.example.com, https://*.example.com for its subdomains, or * for any.
    #[schemars(length(min = 1, max = 128))]
    #[schemars(inner(
        length(max = 512),
        pattern(r"^(\*|[A-Za-z][A-Za-z0-9+.-]*://(\*\.)?[^/*\s]+/?)$")
    ))]
    pub allowed_origins: Vec<String>,
    /// Methods that a preflight may ask for, or * for any. Default: GET, HEAD and POST.
    #[serde(default, skip_serializing_if = "is_default")]
    #[schemars(length(max = 32), inner(length(max = 32), pattern(schema::TOKEN)))]
    pub allowed_methods: Vec<String>,
    /// Headers that a preflight may ask for, or * for any. The Api's key header is always allowed.
    #[serde(default, skip_serializing_if = "is_default")]
    #[schemars(length(max = 128), inner(length(max = 128), pattern(schema::TOKEN)))]
    pub allowed_headers: Vec<String>,
    /// Response headers that scripts may read.
    #[serde(default, skip_serializing_if = "is_default")]
    #[schemars(length(max = 128), inner(length(max = 128), pattern(schema::TOKEN)))]
    pub expose_headers: Vec<String>,
    /// Whether browsers may send cookies. Default: false.
    #[serde(default, skip_serializing_if = "is_default")]
    pub allow_credentials: bool,
    /// How long a browser may keep a preflight's response, such as 10m.
    #[serde(default, skip_serializing_if = "is_default")]
    #[serde(deserialize_with = "keygate_core::period::or_zero::deserialize")]
    #[schemars(schema_with = "keygate_core::period::or_zero::schema")]
    pub max_age: Option<Period>,
    /// Of a call's cors policies that have this, only the first that lists its origin counts.
    #[serde(default, skip_serializing_if = "is_default")]
    pub first_match: bool,
    /// Treats a preflight as any other call if it matches an operation whose method is OPTIONS.
    #[serde(default, skip_serializing_if = "is_default")]
    pub forward_preflights: bool,
}

impl SelectiveCors {
    pub(super) fn is_plain(&self) -> bool {
        !self.first_match && !self.forward_preflights
    }

    pub(super) fn plain(self) -> Cors {
        Cors {
            allowed_origins: self.allowed_origins,
            allowed_methods: self.allowed_methods,
            allowed_headers: self.allowed_headers,
            expose_headers: self.expose_headers,
            allow_credentials: self.allow_credentials,
            max_age: self.max_age,
        }
    }
}

impl Policy for SelectiveCors {
    fn compile(&self, context: &mut CompileContext) -> Result<Action, FieldError> {
        let action = self.clone().plain().compile(context)?;
        if let Some(rule) = context.chain.cors.last_mut() {
            (rule.is_alternative, rule.forwards_preflights) =
                (self.first_match, self.forward_preflights);
        }
        Ok(action)
    }
}

impl Policy for Cors {
    fn compile(&self, context: &mut CompileContext) -> Result<Action, FieldError> {
        let any = self.allowed_origins.iter().any(|origin| origin == "*");
        FieldError::unless(!(any && self.allow_credentials), "allowedOrigins", NAME_ORIGINS)?;
        for (field, names) in [
            ("allowedMethods", &self.allowed_methods),
            ("allowedHeaders", &self.allowed_headers),
            ("exposeHeaders", &self.expose_headers),
        ] {
            names.iter().try_for_each(|name| header_name(field, name).map(drop))?;
        }
        let exposed = Some(self.expose_headers.join(", ")).filter(|names| !names.is_empty());
        context.chain.cors.push(CorsRule {
            origins: self.allowed_origins.iter().map(|origin| as_browsers_write(origin)).collect(),
            methods: match &self.allowed_methods[..] {
                [] => ["GET", "HEAD", "POST"].map(String::from).into(),
                named => named.into(),
            },
            headers: self.allowed_headers.clone(),
            exposed: exposed.and_then(|names| names.try_into().ok()),
            credentials: self.allow_credentials,
            max_age: self.max_age.map(|age| age.duration().as_secs()),
            is_alternative: false,
            forwards_preflights: false,
        });
        context.need(Needs::CORS, true);
        Ok(Action::Nothing)
    }
}
