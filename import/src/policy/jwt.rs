//! `validate-jwt` and `validate-azure-ad-token`.

use super::limit::period;
use super::step::refusal;
use super::translation::{Carried, Translation, cannot, secret_in_policy};
use crate::csharp::{Thing, Type, Variable, quote, variable_name};
use crate::xml::Element;
use crate::yaml::Yaml;

const SHARED: [&str; 5] = [
    "header-name",
    "query-parameter-name",
    "failed-validation-httpcode",
    "failed-validation-error-message",
    "output-token-variable-name",
];
const LOGIN: &str = "https://login.microsoftonline.com";

impl Translation<'_> {
    pub(super) fn validate_jwt(&mut self, policy: &Element) -> Carried {
        if policy.named("issuer-signing-keys").next().is_some() {
            return Err(cannot(
                policy,
                "has keys of its own",
                "Publish the issuer's public keys, and give their `jwksUrl`.",
            ));
        }
        let own =
            ["require-scheme", "require-expiration-time", "require-signed-tokens", "clock-skew"];
        self.allow(
            policy,
            &[&SHARED[..], &own].concat(),
            &["openid-config", "audiences", "issuers", "required-claims"],
        )?;
        let [provider] = policy.named("openid-config").collect::<Vec<_>>()[..] else {
            return Err(cannot(
                policy,
                "has no `openid-config`, or several",
                "Write one `validateJwt` for each provider, each with a `when`.",
            ));
        };
        let (url, issuers) =
            (self.required(provider, "url")?, self.listed(policy, "issuers", "issuer")?);
        let is_for_any_tenant = ["common", "organizations"]
            .iter()
            .any(|tenant| url.to_lowercase().starts_with(&format!("{LOGIN}/{tenant}/")));
        let source = Yaml::of("openidConfigUrl", url).with_any("issuers", issuers.clone());
        let skew = self.number(policy, "clock-skew")?.filter(|seconds| *seconds > 0).map(period);
        let audiences = self.listed(policy, "audiences", "audience")?;
        if self
            .fixed(policy, "require-scheme")?
            .is_some_and(|scheme| !scheme.eq_ignore_ascii_case("bearer"))
        {
            return Err(cannot(
                policy,
                "asks for a scheme other than `Bearer`",
                "Have clients send `Bearer`.",
            ));
        }
        self.validate(policy, source.with_some("clockSkew", skew), audiences)?;
        if self.flag(policy, "require-expiration-time")? == Some(false) {
            self.note("A token needs an `exp` here, despite `require-expiration-time`.");
        }
        if self.flag(policy, "require-signed-tokens")? == Some(false) {
            return Err(cannot(
                policy,
                "takes tokens with no signature",
                "keygate takes signed ones alone. Decide whether that will do.",
            ));
        }
        match is_for_any_tenant && issuers.is_empty() {
            true => {
                Err(cannot(policy, "takes tokens of any tenant", "List the tenants' `issuers`."))
            }
            false => Ok(()),
        }
    }

    pub(super) fn validate_azure_ad_token(&mut self, policy: &Element) -> Carried {
        let lists =
            ["client-application-ids", "backend-application-ids", "audiences", "required-claims"];
        self.allow(policy, &[&SHARED[..], &["tenant-id"]].concat(), &lists)?;
        let tenant = self.required(policy, "tenant-id")?;
        if self.library.known.are_in(&tenant) {
            return Err(secret_in_policy());
        }
        let tenant = tenant.to_lowercase();
        let tenant = tenant.trim_start_matches(LOGIN).trim_matches('/');
        if tenant.len() != 36
            || !tenant.bytes().all(|byte| byte.is_ascii_hexdigit() || byte == b'-')
        {
            return Err(cannot(
                policy,
                "does not name one tenant by its id",
                "Write the tenant's id there, and import again.",
            ));
        }
        let mut audiences = self.listed(policy, "audiences", "audience")?;
        let backends = self.listed(policy, "backend-application-ids", "application-id")?;
        if !backends.is_empty() && !audiences.is_empty() {
            return Err(cannot(
                policy,
                "has both audiences and backend applications",
                "Write the `audiences` of a `validateJwt`.",
            ));
        }
        audiences.extend(backends.into_iter().flat_map(|id| [format!("api://{id}"), id]));
        // Tokens of version 1 and of version 2 have the same keys, and different issuers.
        let issuers =
            vec![format!("{LOGIN}/{tenant}/v2.0"), format!("https://sts.windows.net/{tenant}/")];
        let source = Yaml::of(
            "openidConfigUrl",
            format!("{LOGIN}/{tenant}/v2.0/.well-known/openid-configuration"),
        );
        self.validate(policy, source.with("issuers", issuers), audiences)?;
        let clients = self.listed(policy, "client-application-ids", "application-id")?;
        if clients.is_empty() {
            return Ok(());
        }
        let clients = clients.iter().map(|id| quote(id)).collect::<Vec<_>>().join(", ");
        let status = self.number(policy, "failed-validation-httpcode")?.unwrap_or(401);
        let message =
            self.fixed(policy, "failed-validation-error-message")?.unwrap_or("Invalid JWT.".into());
        self.reads.push(Thing::Token(String::new()));
        let is_stranger = format!(r#"!(jwt.?azp.orValue(jwt.?appid.orValue("")) in [{clients}])"#);
        self.policy_if(is_stranger, "returnResponse", refusal(status, &message))
    }

    fn validate(&mut self, policy: &Element, source: Yaml, audiences: Vec<String>) -> Carried {
        let mut claims = Vec::new();
        for list in policy.named("required-claims") {
            self.allow(list, &[], &["claim"])?;
            for claim in &list.children {
                claims.push(self.claim(claim)?);
            }
        }
        let (header, query) =
            (self.fixed(policy, "header-name")?, self.fixed(policy, "query-parameter-name")?);
        let from = header.as_deref().unwrap_or("authorization").to_lowercase();
        let mut writes = vec![Thing::Token(String::new())];
        writes.extend(query.is_none().then(|| Thing::Token(from.clone())));
        if let Some(name) =
            self.fixed(policy, "output-token-variable-name")?.as_deref().map(variable_name)
        {
            let token = Variable { of_type: Type::Object("Jwt".into()), ..Variable::default() };
            writes.extend([
                Thing::Token(format!("vars.{name}")),
                Thing::Variable(name.clone(), token.clone()),
            ]);
            self.setting.variables.insert(name, token);
        }
        self.reads.push(
            query.as_ref().map_or(Thing::Header(from), |name| Thing::Query(name.to_lowercase())),
        );
        let fields = source
            .with_any("audiences", audiences)
            .with_any("requiredClaims", claims)
            .with_some(
                "headerName",
                header.filter(|name| !name.eq_ignore_ascii_case("authorization")),
            )
            .with_some("queryParameterName", query)
            .with_some(
                "failedStatus",
                self.number(policy, "failed-validation-httpcode")?.filter(|status| *status != 401),
            )
            .with_some("failedMessage", self.fixed(policy, "failed-validation-error-message")?);
        self.policy("validateJwt", fields, writes)
    }

    fn claim(&mut self, claim: &Element) -> Carried<Yaml> {
        self.allow(claim, &["name", "match", "separator"], &["value"])?;
        let is_any = self.fixed(claim, "match")?.is_some_and(|how| how.eq_ignore_ascii_case("any"));
        // A separator may be a space, so it is not trimmed.
        let separator =
            claim.attribute("separator").map(|text| self.text(claim, text)).transpose()?;
        let separator = separator
            .map(|value| {
                value
                    .text
                    .ok_or_else(|| cannot(claim, "works out its `separator`", "Write it out."))
            })
            .transpose()?;
        Ok(Yaml::of("name", self.required(claim, "name")?)
            .with_any("values", self.constants(claim, "value")?)
            .with_some("match", is_any.then_some("Any"))
            .with_any("separator", separator.unwrap_or_default()))
    }
}
