//! The fields of a certificate that identities match and expressions read.

use std::sync::Arc;

use jiff::Timestamp;
use keygate_expression::{Budget, EvaluationError, Value};
use sha2::{Digest, Sha256};
use x509_cert::Certificate;
use x509_cert::der::oid::db::rfc4519::COMMON_NAME;
use x509_cert::ext::pkix::SubjectAltName;
use x509_cert::ext::pkix::name::GeneralName;
use x509_cert::time::Time;

pub(crate) struct CertificateFields {
    /// Empty unless the subject has exactly one, since readers differ on which of two counts.
    pub common_name: String,
    pub dns_names: Vec<String>,
    pub uris: Vec<String>,
    /// Of the whole certificate, in lower-case hexadecimal.
    pub sha256: String,
    subject: String,
    issuer: String,
    serial_number: String,
    not_before: Time,
    not_after: Time,
}

impl CertificateFields {
    pub(super) fn of(certificate: &Certificate, der: &[u8]) -> Self {
        let signed = certificate.tbs_certificate();
        let common_names = signed.subject().iter().filter(|part| part.oid == COMMON_NAME).count();
        let common_name = signed.subject().common_name().ok().flatten();
        let common_name = common_name.filter(|_| common_names == 1);
        let (mut dns_names, mut uris) = (Vec::new(), Vec::new());
        let names = signed.get_extension::<SubjectAltName>().ok().flatten();
        for name in names.into_iter().flat_map(|(_, names)| names.0) {
            match name {
                GeneralName::DnsName(name) => dns_names.push(name.as_str().to_ascii_lowercase()),
                GeneralName::UniformResourceIdentifier(uri) => uris.push(uri.as_str().into()),
                _ => {}
            }
        }
        let serial = signed.serial_number().as_bytes();
        let without_sign = serial.strip_prefix(&[0]).filter(|rest| !rest.is_empty());
        Self {
            common_name: common_name.map(|name| name.value().into()).unwrap_or_default(),
            dns_names,
            uris,
            sha256: hex::encode(Sha256::digest(der)),
            subject: signed.subject().to_string(),
            issuer: signed.issuer().to_string(),
            serial_number: hex::encode(without_sign.unwrap_or(serial)),
            not_before: signed.validity().not_before,
            not_after: signed.validity().not_after,
        }
    }

    /// What expressions read as `clientCertificate`.
    pub(crate) fn to_value(&self, budget: &Budget) -> Result<Value, EvaluationError> {
        let text = |text: &str| Value::text(text, budget);
        let list = |all: &[String]| {
            let items = all.iter().map(|item| text(item)).collect::<Result<_, _>>();
            items.map(|items| Value::List(Arc::new(items)))
        };
        let time = |time: Time| {
            let seconds = time.to_unix_duration().as_secs() as i64;
            Value::Timestamp(Timestamp::from_second(seconds).unwrap_or(Timestamp::MAX))
        };
        let fields = [
            ("commonName", text(&self.common_name)?),
            ("dnsNames", list(&self.dns_names)?),
            ("uris", list(&self.uris)?),
            ("sha256", text(&self.sha256)?),
            ("subject", text(&self.subject)?),
            ("issuer", text(&self.issuer)?),
            ("serialNumber", text(&self.serial_number)?),
            ("notBefore", time(self.not_before)),
            ("notAfter", time(self.not_after)),
        ];
        Ok(Value::Map(Arc::new(fields.map(|(name, own)| (Value::Text(name.into()), own)).into())))
    }
}
