//! `validate-jwt` and `validate-azure-ad-token`.

use super::limit::period;
use super::step::refusal;
use super::translation::{PolicyResult, Translation, policy_error, secret_in_policy};
use crate::csharp::{CallField, Type, VALIDATED_HEADER, Variable, quote, variable_name};
use crate::xml::Element;
use crate::yaml::Yaml;

const COMMON_ATTRIBUTES: [&str; 5] = [
    "header-name",
    "query-parameter-name",
    "failed-validation-httpcode",
    "failed-validation-error-message",
    "output-token-variable-name",
];
const ENTRA_URL: &str = "https://login.microsoftonline.com";

impl Translation<'_> {
    pub(super) fn validate_jwt(&mut self, policy: &Element) -> PolicyResult {
        if policy.named("issuer-signing-keys").next().is_some() {
            self.report(policy_error(
                policy,
                "has keys of its own",
                "Publish the issuer's public keys, and give their `jwksUrl`.",
            ));
        }
        let attributes =
            ["require-scheme", "require-expiration-time", "require-signed-tokens", "clock-skew"];
        self.allow_only(
            policy,
            &[&COMMON_ATTRIBUTES[..], &attributes].concat(),
            &["issuer-signing-keys", "openid-config", "audiences", "issuers", "required-claims"],
        );
        let [provider] = policy.named("openid-config").collect::<Vec<_>>()[..] else {
            return Err(policy_error(
                policy,
                "has no `openid-config`, or several",
                "Write one `validateJwt` for each provider, each with a `when`.",
            ));
        };
        self.allow_only(provider, &["url", "validate-connectivity"], &[]);
        let (url, issuers) = (
            self.required_attribute(provider, "url")?,
            self.listed_constants(policy, "issuers", "issuer"),
        );
        let is_for_any_tenant = ["common", "organizations"]
            .iter()
            .any(|tenant| url.to_lowercase().starts_with(&format!("{ENTRA_URL}/{tenant}/")));
        let source = Yaml::of("openidConfigUrl", url).with_nonempty("issuers", issuers.clone());
        let adds_issuer = !issuers.is_empty() && !is_for_any_tenant;
        if adds_issuer {
            self.note("The provider's own issuer counts beside `issuers`, as it seems to in Azure. To accept only those, remove `alsoProvidersIssuer`.");
        }
        let source = source.with_some("alsoProvidersIssuer", adds_issuer.then_some(true));
        let skew = self.number(policy, "clock-skew")?.filter(|seconds| *seconds > 0).map(period);
        let audiences = self.listed_constants(policy, "audiences", "audience");
        self.choice(policy, "require-scheme", &["Bearer"])?;
        self.refuse_flag(
            policy,
            "require-signed-tokens",
            false,
            "keygate takes signed tokens alone. Decide whether that will do.",
        )?;
        self.validate(policy, source.with_some("clockSkew", skew), audiences)?;
        if self.flag(policy, "require-expiration-time")? == Some(false) {
            self.note("A token needs an `exp` here, despite `require-expiration-time`.");
        }
        match is_for_any_tenant && issuers.is_empty() {
            true => Err(policy_error(
                policy,
                "takes tokens of any tenant",
                "List the tenants' `issuers`.",
            )),
            false => Ok(()),
        }
    }

    pub(super) fn validate_azure_ad_token(&mut self, policy: &Element) -> PolicyResult {
        let lists =
            ["client-application-ids", "backend-application-ids", "audiences", "required-claims"];
        self.allow_only(policy, &[&COMMON_ATTRIBUTES[..], &["tenant-id"]].concat(), &lists);
        let tenant = self.required_attribute(policy, "tenant-id")?;
        if self.resources.known_secrets.appear_in(&tenant) {
            return Err(secret_in_policy());
        }
        let tenant = tenant.to_lowercase();
        let tenant = tenant.trim_start_matches(ENTRA_URL).trim_matches('/');
        if tenant.len() != 36
            || !tenant.bytes().all(|byte| byte.is_ascii_hexdigit() || byte == b'-')
        {
            return Err(policy_error(
                policy,
                "does not name one tenant by its id",
                "Write the tenant's id there, and import again.",
            ));
        }
        let mut audiences = self.listed_constants(policy, "audiences", "audience");
        let backends = self.listed_constants(policy, "backend-application-ids", "application-id");
        if !backends.is_empty() && !audiences.is_empty() {
            return Err(policy_error(
                policy,
                "has both audiences and backend applications",
                "Write the `audiences` of a `validateJwt`.",
            ));
        }
        audiences.extend(backends.into_iter().flat_map(|id| [format!("api://{id}"), id]));
        // Entra ID's v1 and v2 tokens have the same signing keys, and different issuers.
        let issuers = vec![
            format!("{ENTRA_URL}/{tenant}/v2.0"),
            format!("https://sts.windows.net/{tenant}/"),
        ];
        let source = Yaml::of(
            "openidConfigUrl",
            format!("{ENTRA_URL}/{tenant}/v2.0/.well-known/openid-configuration"),
        );
        self.validate(policy, source.with("issuers", issuers), audiences)?;
        let clients = self.listed_constants(policy, "client-application-ids", "application-id");
        if clients.is_empty() {
            return Ok(());
        }
        let clients = clients.iter().map(|id| quote(id)).collect::<Vec<_>>().join(", ");
        let status = self.number(policy, "failed-validation-httpcode")?.unwrap_or(401);
        let message = self
            .constant_attribute(policy, "failed-validation-error-message")?
            .unwrap_or("Invalid JWT.".into());
        self.reads.push(CallField::Token(String::new()));
        let is_unlisted = format!(r#"!(jwt.?azp.orValue(jwt.?appid.orValue("")) in [{clients}])"#);
        self.push_policy_if(is_unlisted, "returnResponse", refusal(status, &message))
    }

    fn validate(&mut self, policy: &Element, source: Yaml, audiences: Vec<String>) -> PolicyResult {
        let mut claims = Vec::new();
        for list in policy.named("required-claims") {
            self.allow_only(list, &[], &["claim"]);
            for claim in list.named("claim") {
                claims.push(self.claim(claim)?);
            }
        }
        let (header, query) = (
            self.constant_attribute(policy, "header-name")?,
            self.constant_attribute(policy, "query-parameter-name")?,
        );
        let from = header.as_deref().unwrap_or("authorization").to_lowercase();
        let is_usual = query.is_none() && from == "authorization";
        if is_usual && self.when.is_empty() {
            self.context.variables.insert(VALIDATED_HEADER.into(), Variable::unreadable());
        }
        let may_be_bare = is_usual
            && policy.name == "validate-jwt"
            && policy.attribute("require-scheme").is_none();
        let mut writes = vec![CallField::Token(String::new())];
        writes.extend(query.is_none().then(|| CallField::Token(from.clone())));
        if let Some(name) = self
            .constant_attribute(policy, "output-token-variable-name")?
            .as_deref()
            .map(variable_name)
        {
            let token = Variable { of_type: Type::Object("Jwt".into()), ..Variable::default() };
            writes.extend([
                CallField::Token(format!("vars.{name}")),
                CallField::Variable(name.clone(), token.clone()),
            ]);
            self.context.variables.insert(name, token);
        }
        self.reads.push(
            query
                .as_ref()
                .map_or(CallField::Header(from), |name| CallField::Query(name.to_lowercase())),
        );
        let fields = source
            .with_nonempty("audiences", audiences)
            .with_nonempty("requiredClaims", claims)
            .with_some(
                "headerName",
                header.filter(|name| !name.eq_ignore_ascii_case("authorization")),
            )
            .with_some("bearerOptional", may_be_bare.then_some(true))
            .with_some("queryParameterName", query)
            .with_some(
                "failedStatus",
                self.number(policy, "failed-validation-httpcode")?.filter(|status| *status != 401),
            )
            .with_some(
                "failedMessage",
                self.constant_attribute(policy, "failed-validation-error-message")?,
            );
        self.push_policy("validateJwt", fields, writes)
    }

    fn claim(&mut self, claim: &Element) -> PolicyResult<Yaml> {
        self.allow_only(claim, &["name", "match", "separator"], &["value"]);
        let is_any = self.choice(claim, "match", &["all", "any"])? == Some(1);
        // A separator may be a space, so it is not trimmed.
        let separator =
            claim.attribute("separator").map(|text| self.text(claim, text)).transpose()?;
        let separator = separator
            .map(|value| {
                value.text.ok_or_else(|| {
                    policy_error(claim, "works out its `separator`", "Write it out.")
                })
            })
            .transpose()?;
        Ok(Yaml::of("name", self.required_attribute(claim, "name")?)
            .with_nonempty("values", self.constants(claim, "value"))
            .with_some("match", is_any.then_some("Any"))
            .with_nonempty("separator", separator.unwrap_or_default()))
    }
}
