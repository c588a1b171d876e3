use http::StatusCode;
use keygate_core::FieldError;
use keygate_core::schema::is_default;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::certificate::{Bundle, CertificateError, CertificateFields};
use crate::context::{CompileContext, Needs, Provided};
use crate::state::CallState;
use crate::step::{Action, Policy, Step};
use crate::stop::{PolicyRefusal, Stop};

/// Refuses calls with 403 unless the caller has a good TLS client certificate. The gateway has to
/// ask for one: see the chart's gateway.tls.clientCertificates.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct ValidateClientCertificate {
    /// PEM certificates of the authorities to trust. A caller's own certificate may stand here too.
    #[schemars(length(min = 1, max = 65536))]
    pub ca_bundle: String,
    /// The certificate has to match one of these. Default: any that the authorities have signed.
    #[serde(default, skip_serializing_if = "is_default")]
    #[schemars(length(max = 256))]
    pub identities: Vec<CertificateIdentity>,
}

/// A certificate matches if it has all that is named here.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
#[schemars(extend("minProperties" = 1))]
#[non_exhaustive]
pub struct CertificateIdentity {
    /// The CN of its subject, exactly.
    #[serde(skip_serializing_if = "is_default")]
    #[schemars(length(min = 1, max = 256))]
    pub common_name: Option<String>,
    /// One of its DNS names, in any letter case. A * is no wildcard.
    #[serde(skip_serializing_if = "is_default")]
    #[schemars(length(min = 1, max = 253))]
    pub dns_name: Option<String>,
    /// One of its URIs, exactly, such as spiffe://example.com/billing.
    #[serde(skip_serializing_if = "is_default")]
    #[schemars(length(min = 1, max = 2048))]
    pub uri: Option<String>,
    /// Its SHA-256 fingerprint: 64 hexadecimal digits, with or without colons.
    #[serde(skip_serializing_if = "is_default")]
    #[schemars(length(max = 95), pattern("^[0-9A-Fa-f]{2}(:?[0-9A-Fa-f]{2}){31}$"))]
    pub sha256: Option<String>,
}

struct ValidateClientCertificateStep {
    bundle: Bundle,
    identities: Vec<CertificateIdentity>,
}

impl Policy for ValidateClientCertificate {
    fn compile(&self, context: &mut CompileContext) -> Result<Action, FieldError> {
        let bundle =
            Bundle::parse(&self.ca_bundle).map_err(|why| FieldError::new("caBundle", why))?;
        let identities = self.identities.iter().enumerate().map(|(at, identity)| {
            identity.normalised().map_err(|error| error.within(format!("identities[{at}]")))
        });
        let identities = identities.collect::<Result<_, _>>()?;
        context.need(Needs::CLIENT_CERTIFICATE, true);
        context.item.provides = Some(Provided::Certificate);
        Ok(ValidateClientCertificateStep { bundle, identities }.into())
    }
}

impl CertificateIdentity {
    /// In the spelling of [`CertificateFields`].
    fn normalised(&self) -> Result<Self, FieldError> {
        let named = [&self.common_name, &self.dns_name, &self.uri, &self.sha256];
        let mut named = named.into_iter().flatten().peekable();
        FieldError::unless(
            named.peek().is_some() && named.all(|text| !text.is_empty()),
            "commonName",
            "give this, dnsName, uri or sha256, and leave none of them empty",
        )?;
        let sha256 = self.sha256.as_ref().map(|text| text.replace(':', "").to_ascii_lowercase());
        let is_digest = |text: &String| text.len() == 64 && hex::decode(text).is_ok();
        FieldError::unless(
            sha256.as_ref().is_none_or(is_digest),
            "sha256",
            "write the 64 digits from openssl x509 -fingerprint -sha256",
        )?;
        let dns_name = self.dns_name.as_ref().map(|name| name.to_ascii_lowercase());
        Ok(Self { dns_name, sha256, ..self.clone() })
    }

    fn matches(&self, certificate: &CertificateFields) -> bool {
        self.common_name.as_ref().is_none_or(|name| *name == certificate.common_name)
            && self.dns_name.as_ref().is_none_or(|name| certificate.dns_names.contains(name))
            && self.uri.as_ref().is_none_or(|uri| certificate.uris.contains(uri))
            && self.sha256.as_ref().is_none_or(|digest| *digest == certificate.sha256)
    }
}

impl Step for ValidateClientCertificateStep {
    fn run(&self, call: &mut CallState) -> Result<(), Stop> {
        let refusal = |reason, message| PolicyRefusal::new(StatusCode::FORBIDDEN, reason, message);
        let invalid = |reason| refusal(reason, "Invalid client certificate.");
        let presented = call.facts.client_certificate.as_ref();
        let presented = presented
            .ok_or_else(|| refusal("certificate_missing", "Client certificate missing."))?;
        let fields = presented.verify(&self.bundle, call.facts.now).map_err(|error| {
            invalid(match error {
                CertificateError::Untrusted => "certificate_untrusted",
                CertificateError::Expired => "certificate_expired",
                CertificateError::Usage => "certificate_usage",
            })
        })?;
        if !self.identities.is_empty() && !self.identities.iter().any(|own| own.matches(&fields)) {
            return Err(invalid("certificate_identity").into());
        }
        call.variables.set_certificate(fields);
        Ok(())
    }
}
