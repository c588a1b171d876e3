use base64::prelude::*;
use jsonwebtoken::jwk::Jwk;
use jsonwebtoken::{Algorithm, EncodingKey, Header};
use keygate_e2e::manifest::{api, known_subscription};
use keygate_e2e::{Backend, Dev, free_address, until};
use rcgen::KeyPair;
use serde_json::{Value, json};

use crate::{KEY, inbound, open, start};

pub(crate) struct Signer {
    key: EncodingKey,
    header: Header,
    pub jwk: Value,
}

impl Signer {
    pub(crate) fn new(id: &str, algorithm: Algorithm) -> Self {
        let key = match algorithm {
            Algorithm::RS256 => EncodingKey::from_rsa_pem(
                KeyPair::generate_for(&rcgen::PKCS_RSA_SHA256).unwrap().serialize_pem().as_bytes(),
            ),
            Algorithm::HS256 => EncodingKey::from_secret(b"a secret that the issuer has published"),
            _ => EncodingKey::from_ec_pem(
                KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256)
                    .unwrap()
                    .serialize_pem()
                    .as_bytes(),
            ),
        };
        let (key, mut header) = (key.unwrap(), Header::new(algorithm));
        let mut jwk = json!(Jwk::from_encoding_key(&key, algorithm).unwrap());
        (jwk["kid"], header.kid) = (json!(id), Some(id.into()));
        Self { key, header, jwk }
    }

    /// A good token, but for `changes`.
    pub(crate) fn token(&self, changes: Value) -> String {
        let mut claims = json!({"iss": "https://issuer.test", "aud": ["shop"], "exp": now() + 600, "scope": "read write", "roles": ["b"]});
        claims.as_object_mut().unwrap().extend(changes.as_object().cloned().unwrap_or_default());
        claims.as_object_mut().unwrap().retain(|_, value| !value.is_null());
        jsonwebtoken::encode(&self.header, &claims, &self.key).unwrap()
    }
}

pub(crate) fn now() -> i64 {
    jiff::Timestamp::now().as_second()
}

pub(crate) fn call(dev: &Dev, path: &str, token: &str) -> u16 {
    dev.get(path, &[&format!("Authorization: Bearer {token}")]).status
}

#[test]
fn only_a_valid_token_is_admitted() {
    let issuer = Backend::default();
    let [rsa, curve, symmetric] =
        [("rsa", Algorithm::RS256), ("curve", Algorithm::ES256), ("oct", Algorithm::HS256)]
            .map(|(id, a)| Signer::new(id, a));
    issuer.serve("/openid", json!({"issuer": "https://issuer.test", "jwks_uri": format!("http://{}/keys", issuer.address)}));
    issuer.serve(
        "/keys",
        json!({"keys": [{"kty": "unheard-of"}, rsa.jwk, curve.jwk, symmetric.jwk]}),
    );
    let policy = inbound(&format!(
        "{{validateJwt: {{openidConfigUrl: 'http://{}/openid', audiences: [shop], clockSkew: 120s, requiredClaims: [
          {{name: scope, values: [read, write], separator: ' '}}, {{name: roles, values: [a, b], match: Any}}]}}}}",
        issuer.address
    ));
    let (dev, backend) = start(
        &[open("a", &policy), api("keyed", &policy), known_subscription("s", "api keyed", "")],
        "",
    );

    for token in [rsa.token(json!({})), curve.token(json!({"aud": "shop", "exp": now() - 5}))] {
        assert_eq!(call(&dev, "/a", &token), 200);
        assert_eq!(backend.only().headers["authorization"], format!("Bearer {token}"));
    }
    let good = rsa.token(json!({}));
    let (head, claims) =
        (|text: &str| BASE64_URL_SAFE_NO_PAD.encode(text), good.split('.').nth(1).unwrap());
    let signed_as = |algorithm, key| {
        Signer { key, header: Header { alg: algorithm, ..rsa.header.clone() }, jwk: json!({}) }
            .token(json!({}))
    };
    let refused = [
        (rsa.token(json!({"exp": now() - 300})), "jwt_expired"),
        (rsa.token(json!({"nbf": now() + 300})), "jwt_expired"),
        (rsa.token(json!({"exp": null})), "jwt_claims"),
        (rsa.token(json!({"aud": "other"})), "jwt_claims"),
        (rsa.token(json!({"aud": null})), "jwt_claims"),
        (rsa.token(json!({"iss": "https://other.test"})), "jwt_claims"),
        (rsa.token(json!({"iss": null})), "jwt_claims"),
        (rsa.token(json!({"scope": "read writer"})), "jwt_claims"),
        (rsa.token(json!({"roles": ["c"]})), "jwt_claims"),
        (format!("{}.{claims}.", head(r#"{"alg":"none"}"#)), "jwt_malformed"),
        ("junk".into(), "jwt_malformed"),
        (
            signed_as(
                Algorithm::HS256,
                EncodingKey::from_secret(rsa.jwk["n"].as_str().unwrap().as_bytes()).unwrap(),
            ),
            "jwt_signature",
        ),
        (signed_as(Algorithm::PS256, rsa.key.clone()), "jwt_signature"),
        (Signer::new("curve", Algorithm::ES256).token(json!({})), "jwt_signature"),
        (symmetric.token(json!({})), "jwt_signature"),
    ];
    for (number, (token, reason)) in refused.iter().enumerate() {
        let path = format!("/a/{number}");
        assert_eq!(
            (call(&dev, &path, token), dev.logged(&path)["reason"].take()),
            (401, json!(reason)),
            "{path}"
        );
    }
    let bearer = format!("Authorization: bearer {good}");
    assert_eq!(dev.get("/a", &[]).header("www-authenticate").unwrap(), "Bearer");
    assert_eq!(dev.get("/a", &[&bearer, "Authorization: Bearer other"]).status, 401);
    assert!(backend.take().is_empty());
    assert_eq!(
        [&[KEY][..], &[&bearer], &[KEY, &bearer]].map(|lines| dev.get("/keyed", lines).status),
        [401, 401, 200]
    );
}

#[test]
fn keys_roll_and_the_last_ones_serve_while_the_issuer_is_away() {
    let (issuer, old, new) = (
        Backend::default(),
        Signer::new("old", Algorithm::ES256),
        Signer::new("new", Algorithm::ES256),
    );
    let guarded = |name, address| {
        open(name, &inbound(&format!("{{validateJwt: {{jwksUrl: 'http://{address}/keys?p=1'}}}}")))
    };
    let (dev, _backend) =
        start(&[guarded("a", issuer.address), guarded("unreachable", free_address())], "");
    let statuses = || [&new, &old].map(|signer| call(&dev, "/a", &signer.token(json!({}))));
    issuer.serve("/keys", json!({"keys": [old.jwk]}));
    assert_eq!([0, 1, 2].map(|_| call(&dev, "/a", &old.token(json!({})))), [200; 3]);
    assert_eq!(issuer.only().target, "/keys?p=1");
    assert_eq!(statuses(), [401, 200]);
    issuer.serve("/keys", json!({"keys": [new.jwk]}));
    assert_eq!(statuses(), [200, 401]);
    issuer.crash();
    assert_eq!([statuses(), statuses()], [[200, 401]; 2]);
    assert_eq!(call(&dev, "/unreachable", &new.token(json!({}))), 503);
}

#[test]
fn a_token_that_was_seen_before_still_ends_and_still_needs_each_apis_claims_and_keys() {
    let (issuer, [signer, other]) =
        (Backend::default(), ["k", "k"].map(|id| Signer::new(id, Algorithm::ES256)));
    issuer.serve("/own", json!({"keys": [signer.jwk]}));
    issuer.serve("/other", json!({"keys": [other.jwk]}));
    let with = |name, keys, audience| {
        open(
            name,
            &inbound(&format!(
                "{{validateJwt: {{jwksUrl: 'http://{}/{keys}', audiences: [{audience}]}}}}",
                issuer.address
            )),
        )
    };
    let (dev, _backend) = start(
        &[with("a", "own", "shop"), with("b", "own", "bank"), with("c", "other", "shop")],
        "--workers 1",
    );
    let token = signer.token(json!({}));
    assert_eq!(["/a", "/a", "/b", "/c"].map(|path| call(&dev, path, &token)), [200, 200, 401, 401]);
    let brief = until("a brief token is admitted", || {
        Some(signer.token(json!({"exp": now() + 1}))).filter(|brief| call(&dev, "/a", brief) == 200)
    });
    until("it has ended", || call(&dev, "/a", &brief) == 401);
}

#[test]
fn a_token_is_refused_from_the_moment_of_its_exp_and_until_that_of_its_nbf() {
    let (issuer, signer) = (Backend::default(), Signer::new("k", Algorithm::ES256));
    issuer.serve("/keys", json!({"keys": [signer.jwk]}));
    let policy = format!("{{validateJwt: {{jwksUrl: 'http://{}/keys'}}}}", issuer.address);
    let (dev, _backend) = start(&[open("a", &inbound(&policy))], "");
    let moment = || jiff::Timestamp::now().as_millisecond() as f64 / 1000.0;
    assert_eq!(call(&dev, "/a", &signer.token(json!({"nbf": moment()}))), 200);
    for exp in [json!(moment() - 0.5), json!(moment() - 0.001), json!(now())] {
        assert_eq!(call(&dev, "/a", &signer.token(json!({"exp": exp}))), 401, "{exp}");
    }
    assert_eq!(call(&dev, "/a", &signer.token(json!({"nbf": moment() + 300.5}))), 401);
}

#[test]
fn a_claim_of_any_type_goes_into_a_header_and_a_fallback_is_read_only_if_needed() {
    let (issuer, signer) = (Backend::default(), Signer::new("k", Algorithm::ES256));
    issuer.serve("/keys", json!({"keys": [signer.jwk]}));
    let policies = format!(
        "{{validateJwt: {{jwksUrl: 'http://{}/keys'}}}},
         {{setHeader: {{name: X-Client, expression: 'jwt.?azp.orValue(jwt.appid)'}}}}",
        issuer.address
    );
    let (dev, backend) = start(&[open("a", &inbound(&policies))], "");
    for (claims, text) in [
        (json!({"azp": "mobile"}), "mobile"),
        (json!({"appid": "legacy"}), "legacy"),
        (json!({"azp": 7}), "7"),
        (json!({"azp": ["a,b", "line\r\nbreak", 1]}), r#"["a,b","line\r\nbreak",1]"#),
        (json!({"azp": {"id": {"n": [true, null]}}}), r#"{"id":{"n":[true,null]}}"#),
        (json!({"azp": ["\u{7f}é"]}), r#"["\u007fé"]"#),
    ] {
        assert_eq!(call(&dev, "/a", &signer.token(claims.clone())), 200, "{claims}");
        assert_eq!(backend.only().header("x-client"), Some(text));
    }
}
