//! `ip-filter` and `check-header`.

use std::net::IpAddr;

use ipnet::{IpNet, Ipv4Subnets, Ipv6Subnets};

use super::translation::{PolicyResult, Translation, policy_error, secret_in_policy};
use crate::csharp::CallField;
use crate::finding::code_span;
use crate::markers::{SECRET_END, SECRET_START};
use crate::xml::Element;
use crate::yaml::Yaml;

impl Translation<'_> {
    pub(super) fn ip_filter(&mut self, policy: &Element) -> PolicyResult {
        self.allow_only(policy, &["action"], &["address", "address-range"])?;
        let unreadable = |subject: &str| {
            policy_error(
                policy,
                &format!("has {subject} that cannot be read"),
                "Mend it, and import again.",
            )
        };
        let action = match &*self.required_attribute(policy, "action")?.to_lowercase() {
            "allow" => "Allow",
            "forbid" => "Forbid",
            _ => return Err(unreadable("an `action`")),
        };
        let mut addresses = self.constants(policy, "address")?;
        self.refuse_secret_addresses(policy, &addresses)?;
        for range in policy.named("address-range") {
            let ends =
                [self.required_attribute(range, "from")?, self.required_attribute(range, "to")?];
            self.refuse_secret_addresses(policy, &ends)?;
            let networks: Vec<IpNet> = match ends.map(|end| end.parse()) {
                [Ok(IpAddr::V4(from)), Ok(IpAddr::V4(to))] if from <= to => {
                    Ipv4Subnets::new(from, to, 0).map(Into::into).collect()
                }
                [Ok(IpAddr::V6(from)), Ok(IpAddr::V6(to))] if from <= to => {
                    Ipv6Subnets::new(from, to, 0).map(Into::into).collect()
                }
                _ => return Err(unreadable("a range")),
            };
            addresses.extend(networks.iter().map(ToString::to_string));
        }
        self.push_policy(
            "ipFilter",
            Yaml::of("action", action).with("addresses", addresses),
            Vec::new(),
        )
    }

    fn refuse_secret_addresses(&self, policy: &Element, addresses: &[String]) -> PolicyResult {
        let Some(secret) =
            addresses.iter().find(|text| self.resources.known_secrets.appear_in(text))
        else {
            return Ok(());
        };
        let marked =
            secret.split_once(SECRET_START).and_then(|(_, rest)| rest.split_once(SECRET_END));
        let reason = match marked {
            Some((name, _)) => {
                format!("takes an address from the secret named value {}", code_span(name))
            }
            None => "has an address that the export also holds as a secret".into(),
        };
        let remedy = "Manifests go to Git, so the import writes no secret in them. If the address may be seen there, write an `ipFilter` with it.";
        Err(policy_error(policy, &reason, remedy))
    }

    pub(super) fn check_header(&mut self, policy: &Element) -> PolicyResult {
        self.allow_only(
            policy,
            &["name", "failed-check-httpcode", "failed-check-error-message", "ignore-case"],
            &["value"],
        )?;
        let (name, values) =
            (self.required_attribute(policy, "name")?, self.constants(policy, "value")?);
        if values.iter().any(|value| self.is_secret_header(&name, value)) {
            return Err(secret_in_policy());
        }
        let fields = Yaml::of("name", &name)
            .with_nonempty("values", values)
            .with_some("ignoreCase", self.flag(policy, "ignore-case")?.filter(|ignores| *ignores))
            .with_some(
                "failedStatus",
                self.number(policy, "failed-check-httpcode")?.filter(|status| *status != 401),
            )
            .with_some(
                "failedMessage",
                self.constant_attribute(policy, "failed-check-error-message")?,
            );
        self.reads.push(CallField::Header(name.to_lowercase()));
        self.push_policy("checkHeader", fields, Vec::new())
    }
}
