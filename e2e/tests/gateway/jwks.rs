//! Tokens and key sets in the forms that issuers give them.

use aws_lc_rs::rand::SystemRandom;
use aws_lc_rs::signature::{self as aws, EcdsaKeyPair, Ed25519KeyPair, KeyPair, RsaKeyPair};
use base64::prelude::*;
use keygate_e2e::{Backend, Connection, Dev};
use serde_json::{Value, json};

use crate::jwt::{call, now};
use crate::{inbound, open, start};

type Sign = Box<dyn Fn(&[u8]) -> Vec<u8>>;

fn encoded(bytes: impl AsRef<[u8]>) -> String {
    BASE64_URL_SAFE_NO_PAD.encode(bytes)
}

fn token(header: Value, mut claims: Value, sign: &Sign) -> String {
    claims["exp"] = json!(now() as f64 + 600.5);
    let signed = format!("{}.{}", encoded(header.to_string()), encoded(claims.to_string()));
    format!("{signed}.{}", encoded(sign(signed.as_bytes())))
}

/// Its `x` starts with a zero byte if it is on P-521, which some issuers leave out.
fn on_curve(name: &str, way: &'static aws::EcdsaSigningAlgorithm) -> (Value, Sign) {
    let mut keys = std::iter::repeat_with(|| EcdsaKeyPair::generate(way).unwrap());
    let key = keys.find(|key| name != "P-521" || key.public_key().as_ref()[1] == 0).unwrap();
    let point = &key.public_key().as_ref()[1..];
    let (x, y) = point.split_at(point.len() / 2);
    let jwk = json!({"kty": "EC", "crv": name, "x": encoded(x.strip_prefix(&[0]).unwrap_or(x)), "y": encoded(y)});
    (jwk, Box::new(move |text| key.sign(&SystemRandom::new(), text).unwrap().as_ref().into()))
}

fn guarded(issuer: impl std::fmt::Display, more: &str) -> (Dev, Backend) {
    start(
        &[open(
            "a",
            &inbound(&format!("{{validateJwt: {{jwksUrl: 'http://{issuer}/keys', {more}}}}}")),
        )],
        "",
    )
}

#[test]
fn each_kind_of_published_key_verifies_its_own_algorithm_and_no_other_use_does() {
    let pair = rcgen::KeyPair::generate_for(&rcgen::PKCS_RSA_SHA256).unwrap();
    let certificate = rcgen::CertificateParams::default().self_signed(&pair).unwrap();
    let rsa = || RsaKeyPair::from_pkcs8(&pair.serialize_der()).unwrap();
    let n = rsa().public_key().modulus().big_endian_without_leading_zero().to_vec();
    let by_rsa = |way: &'static dyn aws::RsaEncoding| -> Sign {
        let key = rsa();
        Box::new(move |text| {
            let mut signature = vec![0; key.public_modulus_len()];
            key.sign(way, &SystemRandom::new(), text, &mut signature).map(|()| signature).unwrap()
        })
    };
    let with_rsa = |mut jwk: Value| {
        (jwk["kty"], jwk["e"]) = (json!("RSA"), json!("AQAB"));
        jwk["n"] = jwk.get("n").cloned().unwrap_or(json!(encoded(&n)));
        (jwk, by_rsa(&aws::RSA_PKCS1_SHA256))
    };
    let edwards = |mut jwk: Value| -> (Value, Sign) {
        let key = Ed25519KeyPair::generate().unwrap();
        (jwk["kty"], jwk["crv"], jwk["x"]) =
            (json!("OKP"), json!("Ed25519"), json!(encoded(key.public_key())));
        (jwk, Box::new(move |text| key.sign(text).as_ref().into()))
    };
    let chain = json!({"kty": "RSA", "x5c": [BASE64_STANDARD.encode(certificate.der())]});
    let mut cases = [
        ("ES512", on_curve("P-521", &aws::ECDSA_P521_SHA512_FIXED_SIGNING), 200),
        ("ES384", on_curve("P-384", &aws::ECDSA_P384_SHA384_FIXED_SIGNING), 200),
        ("ES256K", on_curve("secp256k1", &aws::ECDSA_P256K1_SHA256_FIXED_SIGNING), 200),
        ("EdDSA", edwards(json!({"alg": "Ed25519"})), 200),
        ("Ed25519", edwards(json!({})), 200),
        ("RS256", with_rsa(json!({"n": BASE64_STANDARD.encode([&[0], &n[..]].concat())})), 200),
        (
            "RS256",
            with_rsa(
                json!({"key_ops": ["verify"], "use": "", "issuer": "x", "x5c": [], "x5t": null}),
            ),
            200,
        ),
        ("RS256", (chain.clone(), by_rsa(&aws::RSA_PKCS1_SHA256)), 200),
        ("PS512", (chain, by_rsa(&aws::RSA_PSS_SHA512)), 200),
        ("ES256", on_curve("secp256k1", &aws::ECDSA_P256K1_SHA256_FIXED_SIGNING), 401),
        ("RS256", with_rsa(json!({"use": "enc"})), 401),
        ("RS256", with_rsa(json!({"alg": "RSA-OAEP"})), 401),
        ("RS256", with_rsa(json!({"key_ops": ["encrypt"]})), 401),
    ];
    (0..)
        .zip(&mut cases)
        .for_each(|(number, (_, (jwk, _), _))| jwk["kid"] = json!(format!("k{number}")));
    let issuer = Backend::default();
    issuer.serve(
        "/keys",
        format!("\u{feff}{}", json!({"keys": cases.each_ref().map(|case| &case.1.0)})),
    );
    let (dev, _backend) = guarded(issuer.address, "");
    for (algorithm, (jwk, sign), status) in &cases {
        let header = json!({"alg": algorithm, "kid": jwk["kid"], "nonce": 1});
        assert_eq!(call(&dev, "/a", &token(header, json!({}), sign)), *status, "{jwk}");
    }
    let unknown = json!({"alg": "ES512", "crit": ["b64"], "b64": false});
    assert_eq!(call(&dev, "/a", &token(unknown, json!({}), &cases[0].1.1)), 401);
}

#[test]
fn a_claim_is_looked_for_by_its_whole_name_and_then_along_its_dots() {
    let (issuer, (jwk, sign)) =
        (Backend::default(), on_curve("P-256", &aws::ECDSA_P256_SHA256_FIXED_SIGNING));
    issuer.serve("/keys", json!({"keys": [jwk]}));
    let (dev, _backend) =
        guarded(issuer.address, "requiredClaims: [{name: access.my.app.roles, values: [admin]}]");
    for (claims, status) in [
        (json!({"access.my.app.roles": "admin"}), 200),
        (json!({"access": {"my": {"app": {"roles": ["user", "admin"]}}}}), 200),
        (json!({"access": {"my": {}, "my.app": {"roles": ["admin"]}}}), 200),
        (json!({"access.my.app.roles": "user", "access": {"my.app": {"roles": ["admin"]}}}), 401),
        (json!({"access": {"my.app": ["admin"]}, "roles": ["admin"]}), 401),
    ] {
        assert_eq!(
            call(&dev, "/a", &token(json!({"alg": "ES256"}), claims.clone(), &sign)),
            status,
            "{claims}"
        );
    }
}

#[test]
fn a_withdrawn_key_is_refused_by_the_first_call_after_a_quiet_time() {
    let issuer = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let (dev, _backend) = guarded(issuer.local_addr().unwrap(), "");
    let (jwk, sign) = on_curve("P-256", &aws::ECDSA_P256_SHA256_FIXED_SIGNING);
    let token = token(json!({"alg": "ES256"}), json!({}), &sign);
    for (keys, status) in [(json!([jwk]), 200), (json!([]), 401)] {
        let mut front = Connection::open(dev.address);
        front.send(format!("GET /a HTTP/1.1\r\nHost: h\r\nAuthorization: Bearer {token}\r\n\r\n"));
        crate::framing::accept(&issuer).0.send("HTTP/1.0 301 Moved\r\nLocation: /v2/keys\r\n\r\n");
        let (mut back, head) = crate::framing::accept(&issuer);
        assert!(head.starts_with(b"GET /v2/keys "));
        back.send(format!(
            "HTTP/1.0 200 OK\r\nCache-Control: public, max-age=1\r\n\r\n{}",
            json!({"keys": keys})
        ));
        drop(back);
        assert_eq!(front.response().unwrap().status, status);
        crate::ages(&dev, 1.1);
    }
}
