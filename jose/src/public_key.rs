//! One of an issuer's keys, from a JSON Web Key.

use aws_lc_rs::signature::{
    self as aws, ParsedPublicKey, RsaParameters, RsaPublicKeyComponents, VerificationAlgorithm,
};
use base64::Engine;
use serde_json::Value;
use x509_cert::Certificate;
use x509_cert::der::{Decode, Encode};

use crate::token::{BASE64, Token};

const RSA: [(&str, &RsaParameters); 6] = [
    ("RS256", &aws::RSA_PKCS1_2048_8192_SHA256),
    ("RS384", &aws::RSA_PKCS1_2048_8192_SHA384),
    ("RS512", &aws::RSA_PKCS1_2048_8192_SHA512),
    ("PS256", &aws::RSA_PSS_2048_8192_SHA256),
    ("PS384", &aws::RSA_PSS_2048_8192_SHA384),
    ("PS512", &aws::RSA_PSS_2048_8192_SHA512),
];

/// Each algorithm with its curve, and the bytes in a coordinate.
const CURVES: [(&str, &dyn VerificationAlgorithm, &str, usize); 6] = [
    ("ES256", &aws::ECDSA_P256_SHA256_FIXED, "P-256", 32),
    ("ES384", &aws::ECDSA_P384_SHA384_FIXED, "P-384", 48),
    ("ES512", &aws::ECDSA_P521_SHA512_FIXED, "P-521", 66),
    ("ES256K", &aws::ECDSA_P256K1_SHA256_FIXED, "secp256k1", 32),
    ("EdDSA", &aws::ED25519, "Ed25519", 32),
    ("Ed25519", &aws::ED25519, "Ed25519", 32),
];

pub(crate) struct PublicKey {
    pub id: Option<Value>,
    /// The key, parsed for each algorithm that it may be used with. A token cannot choose any other
    /// algorithm.
    by_algorithm: Vec<(&'static str, ParsedPublicKey)>,
}

impl PublicKey {
    /// `None` for a key that is not for verifying signatures, and for a symmetric key, which is no
    /// secret once it is published.
    pub(crate) fn read(jwk: &Value) -> Option<Self> {
        let stated = |field| jwk[field].as_str().filter(|text| !text.is_empty());
        let operations = jwk["key_ops"].as_array().filter(|all| !all.is_empty());
        let signs = stated("use").is_none_or(|purpose| purpose == "sig")
            && operations.is_none_or(|all| all.iter().any(|one| one == "verify" || one == "sign"));
        let family = |name| if name == "Ed25519" { "EdDSA" } else { name };
        let mut by_algorithm =
            from_numbers(jwk).or_else(|| from_certificate(jwk)).filter(|_| signs)?;
        by_algorithm
            .retain(|(name, _)| stated("alg").is_none_or(|only| family(only) == family(name)));
        let id = Some(jwk["kid"].clone()).filter(|id| !id.is_null());
        (!by_algorithm.is_empty()).then_some(Self { id, by_algorithm })
    }

    pub(crate) fn matches_id(&self, id: Option<&Value>) -> bool {
        id.is_none() || self.id.is_none() || self.id.as_ref() == id
    }

    pub(crate) fn has_signed(&self, token: &Token) -> bool {
        self.matches_id(token.header.key_id.as_ref())
            && self.by_algorithm.iter().any(|(name, key)| {
                *name == token.header.algorithm
                    && key.verify_sig(token.signed.as_bytes(), &token.signature).is_ok()
            })
    }
}

type ByAlgorithm = Vec<(&'static str, ParsedPublicKey)>;

fn from_numbers(jwk: &Value) -> Option<ByAlgorithm> {
    // Issuers differ on whether a number starts with zeros.
    let number = |field| {
        Some(bytes(&jwk[field])?.into_iter().skip_while(|byte| *byte == 0).collect::<Vec<_>>())
    };
    if jwk["kty"] == "RSA" {
        let key = RsaPublicKeyComponents { n: number("n")?, e: number("e")? };
        return RSA
            .iter()
            .map(|(name, algorithm)| Some((*name, key.to_parsed_public_key(algorithm).ok()?)))
            .collect();
    }
    let curves = CURVES.iter().filter(|(.., curve, _)| jwk["crv"] == *curve);
    let keys = curves.map(|(name, algorithm, _, size)| {
        let padded = |field| {
            let number = number(field)?;
            Some([vec![0; size.checked_sub(number.len())?], number].concat())
        };
        let point = match jwk["kty"].as_str()? {
            "EC" => [vec![4], padded("x")?, padded("y")?].concat(),
            "OKP" => bytes(&jwk["x"])?,
            _ => return None,
        };
        Some((*name, ParsedPublicKey::new(*algorithm, point).ok()?))
    });
    keys.collect::<Option<Vec<_>>>().filter(|keys| !keys.is_empty())
}

fn from_certificate(jwk: &Value) -> Option<ByAlgorithm> {
    let certificate = Certificate::from_der(&bytes(&jwk["x5c"][0])?).ok()?;
    let key = certificate.tbs_certificate().subject_public_key_info().to_der().ok()?;
    let rsa = RSA.map(|(name, algorithm)| (name, algorithm as &dyn VerificationAlgorithm));
    let all = rsa.into_iter().chain(CURVES.map(|(name, algorithm, ..)| (name, algorithm)));
    Some(
        all.filter_map(|(name, algorithm)| {
            Some((name, ParsedPublicKey::new(algorithm, &key).ok()?))
        })
        .collect(),
    )
}

/// Base64 in either alphabet, and perhaps over several lines.
fn bytes(text: &Value) -> Option<Vec<u8>> {
    let text = text.as_str()?.replace('+', "-").replace('/', "_").replace(char::is_whitespace, "");
    BASE64.decode(text).ok()
}
