//! What a provider's claims say: whether an ID token is for this sign-in, and who has signed in.

use serde_json::Value;

use crate::options::ProviderOptions;
use crate::visitor::{MissingClaims, Visitor, person_id};

const CLOCK_SKEW: f64 = 60.0;

fn claim_strings(claim: &Value) -> impl Iterator<Item = &str> {
    claim
        .as_array()
        .map_or(std::slice::from_ref(claim), Vec::as_slice)
        .iter()
        .filter_map(Value::as_str)
}

pub(super) fn validate_claims(
    claims: &Value,
    issuer: &Value,
    client: &str,
    nonce: &str,
    now: f64,
) -> Result<(), String> {
    let for_client = claims.get("azp").is_none_or(|party| party == client);
    let checks = [
        ("iss", claims["iss"] == *issuer),
        ("aud", claim_strings(&claims["aud"]).any(|audience| audience == client) && for_client),
        ("nonce", claims["nonce"] == nonce),
        ("exp", claims["exp"].as_f64().is_some_and(|expiry| now < expiry + CLOCK_SKEW)),
        ("sub", claims["sub"].as_str().is_some_and(|subject| !subject.is_empty())),
    ];
    let failed = checks.into_iter().find(|(_, passes)| !passes);
    failed.map_or(Ok(()), |(claim, _)| Err(format!("its ID token has the wrong {claim}")))
}

pub(super) struct Claims {
    pub id_token: Value,
    /// `Null` if the provider offers no userinfo, and `None` if asking for it has failed.
    pub userinfo: Option<Value>,
}

/// Providers write a flag as a boolean, a number or a string.
fn flag(claim: &Value) -> Option<bool> {
    let text = claim.as_str().map_or_else(|| claim.to_string(), str::to_ascii_lowercase);
    (!claim.is_null()).then(|| ["true", "1"].contains(&text.as_str()))
}

impl Claims {
    fn sources(&self) -> impl Iterator<Item = &Value> {
        [&self.id_token].into_iter().chain(&self.userinfo)
    }

    fn text(&self, claim: &str) -> Option<&str> {
        self.sources().find_map(|s| s[claim].as_str().filter(|text| !text.trim().is_empty()))
    }

    /// An address counts only with the word of the same source. Entra gives its word in `xms_edov`.
    fn verified_email(&self, trusts_email: bool) -> Option<&str> {
        let verdict =
            |source: &Value| flag(&source["email_verified"]).or(flag(&source["xms_edov"]));
        let is_trusted =
            trusts_email && self.sources().all(|source| verdict(source) != Some(false));
        let mut verified = self.sources().filter(|source| verdict(source).unwrap_or(is_trusted));
        // Azure AD B2C lists addresses in `emails`.
        verified.find_map(|source| source["email"].as_str().or(source["emails"][0].as_str()))
    }

    /// Returns the visitor, and all of their groups. An error is a message for the log.
    pub(super) fn identify(
        &self,
        groups_claim: &str,
        options: &ProviderOptions,
    ) -> Result<(Visitor, Vec<String>), String> {
        let [issuer, subject] =
            ["iss", "sub"].map(|c| self.id_token[c].as_str().unwrap_or_default());
        let email = self.verified_email(options.trusts_email);
        let names = ["name", "preferred_username", "upn", "unique_name"];
        let name = names.iter().find_map(|claim| self.text(claim)).or(email).unwrap_or(subject);
        let mut visitor = Visitor::new(issuer, subject, name, email);
        if let Some(claim) = &options.id_claim {
            let value = self.text(claim).ok_or_else(|| {
                format!("it sent no {claim} claim, which --oidc-id-claim names; Entra sends oid only for the scope profile")
            })?;
            visitor.person = Some(person_id(issuer, value));
        }
        let groups = self.sources().flat_map(|source| {
            let nested = || groups_claim.split('.').fold(source, |parent, step| &parent[step]);
            claim_strings(source.get(groups_claim).unwrap_or_else(nested)).map(String::from)
        });
        let groups: Vec<_> = groups.collect();
        let has_groups_elsewhere = |source: &Value| {
            !source["_claim_names"][groups_claim].is_null()
                || groups_claim == "groups" && flag(&source["hasgroups"]) == Some(true)
        };
        if groups.is_empty() && self.sources().any(has_groups_elsewhere) {
            visitor.missing.push(MissingClaims::Groups);
        } else if self.userinfo.is_none() && (groups.is_empty() || email.is_none()) {
            visitor.missing.push(MissingClaims::Userinfo);
        }
        Ok((visitor, groups))
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn a_token_for_another_issuer_client_attempt_or_time_is_refused() {
        for (claim, value, is_valid) in [
            ("aud", json!(["other", "portal"]), true),
            ("aud", json!("other"), false),
            ("azp", json!("other"), false),
            ("iss", json!("https://other"), false),
            ("nonce", json!(null), false),
            ("exp", json!(900), false),
            ("sub", json!(""), false),
        ] {
            let mut claims =
                json!({"iss": "https://i", "aud": "portal", "nonce": "n", "exp": 1000, "sub": "s"});
            claims[claim] = value;
            assert_eq!(
                validate_claims(&claims, &json!("https://i"), "portal", "n", 999.0).is_ok(),
                is_valid,
                "{claims}"
            );
        }
    }

    fn identify(id_token: Value, userinfo: Value, trusts_email: bool) -> (Visitor, Vec<String>) {
        let options = ProviderOptions { trusts_email, ..ProviderOptions::default() };
        Claims { id_token, userinfo: Some(userinfo) }.identify("realm.roles", &options).unwrap()
    }

    #[test]
    fn groups_come_from_both_sources() {
        let token = json!({"sub": "s", "realm": {"roles": ["one"]}});
        let (visitor, groups) = identify(token, json!({"realm.roles": "two"}), false);
        assert_eq!((&*visitor.name, groups), ("s", vec!["one".into(), "two".into()]));
    }

    #[test]
    fn an_address_counts_if_its_source_has_verified_it_or_the_issuer_is_trusted() {
        let with = |mut claims: Value| {
            claims["email"] = json!("A@example.com");
            claims
        };
        for (token, userinfo, by_default, if_trusted) in [
            (with(json!({"email_verified": true})), json!({}), true, true),
            (json!({}), with(json!({"email_verified": "true"})), true, true),
            (with(json!({"xms_edov": true})), json!({}), true, true),
            (with(json!({"xms_edov": "1"})), json!({}), true, true),
            (with(json!({})), json!({}), false, true),
            (json!({"emails": ["a@example.com"]}), json!({}), false, true),
            (with(json!({})), json!({"email_verified": true}), false, true),
            (json!({"xms_edov": true}), with(json!({})), false, true),
            (with(json!({"xms_edov": false})), with(json!({})), false, false),
            (with(json!({"email_verified": false, "xms_edov": true})), json!({}), false, false),
            (json!({"preferred_username": "a@example.com"}), json!({}), false, false),
        ] {
            for (trusts_email, counts) in [(false, by_default), (true, if_trusted)] {
                let email = identify(token.clone(), userinfo.clone(), trusts_email).0.email;
                assert_eq!(
                    email.as_deref(),
                    counts.then_some("a@example.com"),
                    "{token} {userinfo}"
                );
            }
        }
    }
}
