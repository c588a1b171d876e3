//! Parsing a signed token.

use base64::Engine;
use base64::engine::{DecodePaddingMode, GeneralPurpose, GeneralPurposeConfig};
use serde::Deserialize;
use serde_json::Value;

/// Accepts padding, which some issuers add though they should not.
pub(crate) const BASE64: GeneralPurpose = GeneralPurpose::new(
    &base64::alphabet::URL_SAFE,
    GeneralPurposeConfig::new().with_decode_padding_mode(DecodePaddingMode::Indifferent),
);

#[derive(Deserialize)]
pub(crate) struct Header {
    #[serde(rename = "alg")]
    pub algorithm: String,
    #[serde(rename = "kid")]
    pub key_id: Option<Value>,
    /// Extensions that a reader has to understand. keygate understands none.
    crit: Option<Vec<String>>,
}

pub(crate) struct Token<'a> {
    pub header: Header,
    /// The header and the claims, as they were signed.
    pub signed: &'a str,
    pub signature: Vec<u8>,
    claims: &'a str,
}

impl<'a> Token<'a> {
    pub(crate) fn parse(text: &'a str) -> Option<Self> {
        let (signed, signature) = text.rsplit_once('.')?;
        let (header, claims) = signed.split_once('.')?;
        // serde would also read a list as the struct's fields.
        let header =
            BASE64.decode(header).ok().filter(|json| json.trim_ascii().starts_with(b"{"))?;
        let header: Header = serde_json::from_slice(&header).ok()?;
        let signature = BASE64.decode(signature).ok().filter(|bytes| !bytes.is_empty())?;
        let is_understood = header.crit.as_ref().is_none_or(Vec::is_empty);
        is_understood.then_some(Self { header, signed, signature, claims })
    }

    /// The claims can be trusted only once the signature has been checked.
    pub(crate) fn claims(&self) -> Option<Value> {
        serde_json::from_slice(&BASE64.decode(self.claims).ok()?).ok().filter(Value::is_object)
    }
}
