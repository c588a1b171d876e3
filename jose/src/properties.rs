//! Properties of the token parser that hold for any input. Seeded tests check them here, and so
//! does `fuzz/`.

use std::sync::LazyLock;

use aws_lc_rs::signature::{Ed25519KeyPair, KeyPair};
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use serde_json::{Value, json};

use crate::token::Token;
use crate::verifier::signed_claims;

static KEY: LazyLock<Ed25519KeyPair> = LazyLock::new(|| {
    Ed25519KeyPair::from_seed_unchecked(&[7; 32]).expect("any 32 bytes are a seed")
});

fn key_set() -> Value {
    json!({"keys": [{"kty": "OKP", "crv": "Ed25519", "x": URL_SAFE_NO_PAD.encode(KEY.public_key())}]})
}

/// Text that the key has not signed is never accepted, and the signed part of a parsed token is all
/// of the text before the signature.
///
/// # Panics
/// If that does not hold.
pub fn unsigned(text: &str) {
    assert_eq!(signed_claims(text, &key_set()), None);
    if let Some(token) = Token::parse(text) {
        let signature = text.strip_prefix(token.signed).and_then(|rest| rest.strip_prefix('.'));
        assert!(signature.is_some_and(|text| !text.is_empty() && !text.contains('.')));
        assert!(token.claims().is_none_or(|claims| claims.is_object()));
    }
}

/// A signed token is accepted only with the key's own algorithm and no critical extension, and then
/// gives exactly its claims. Returns whether it was accepted.
///
/// # Panics
/// If that does not hold.
pub fn signed(header: &[u8], claims: &[u8]) -> bool {
    let signed = [header, claims].map(|part| URL_SAFE_NO_PAD.encode(part)).join(".");
    let signature = URL_SAFE_NO_PAD.encode(KEY.sign(signed.as_bytes()));
    unsigned(&format!("{signed}A.{signature}"));
    let Some(found) = signed_claims(&format!("{signed}.{signature}"), &key_set()) else {
        return false;
    };
    let header: Value = serde_json::from_slice(header).expect("an accepted header is JSON");
    assert!(header["alg"] == "EdDSA" || header["alg"] == "Ed25519", "{header}");
    assert!(header["crit"].as_array().is_none_or(Vec::is_empty), "{header}");
    assert_eq!(Some(found), serde_json::from_slice(claims).ok().filter(Value::is_object));
    true
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::sample::select;
    use proptest::test_runner::{Config, RngSeed};

    use super::*;

    proptest! {
        #![proptest_config(Config { cases: 500, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() })]

        #[test]
        fn no_unsigned_text_is_accepted(text in "(eyJhbGciOiJFZERTQSJ9|e30|[A-Za-z0-9_=é-]{0,6}|\\.){0,7}") {
            unsigned(&text);
        }

        #[test]
        fn a_signed_token_is_accepted_only_with_a_header_that_is_understood(
            header in select(vec![
                (r#"{"alg":"EdDSA"}"#, true),
                (r#"{"alg":"Ed25519","kid":[1],"crit":[]}"#, true),
                (r#"{"alg":"none"}"#, false),
                (r#"{"alg":"EdDSA","alg":"none"}"#, false),
                (r#"{"alg":"EdDSA","crit":["b64"]}"#, false),
                (r#"["EdDSA",null,null]"#, false),
            ]),
            claims in select(vec![(r#"{"sub":"é"}"#, true), ("{}", true), ("[]", false), ("{", false)]),
        ) {
            prop_assert_eq!(signed(header.0.as_bytes(), claims.0.as_bytes()), header.1 && claims.1);
        }
    }
}
