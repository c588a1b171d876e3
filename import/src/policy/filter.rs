//! `ip-filter` and `check-header`.

use std::net::IpAddr;

use ipnet::{IpNet, Ipv4Subnets, Ipv6Subnets};

use super::credential::{Secret, entry};
use super::step::Need;
use super::translation::{PolicyResult, Translation, policy_error};
use crate::csharp::CallField;
use crate::finding::code_span;
use crate::markers::{SECRET_END, SECRET_START};
use crate::xml::Element;
use crate::yaml::Yaml;

impl Translation<'_> {
    pub(super) fn ip_filter(&mut self, policy: &Element) -> PolicyResult {
        self.allow_only(policy, &["action"], &["address", "address-range"]);
        self.required_attribute(policy, "action")?;
        let action = if self.choice(policy, "action", &["allow", "forbid"])? == Some(0) {
            "Allow"
        } else {
            "Forbid"
        };
        let mut addresses = self.constants(policy, "address");
        self.refuse_secret_addresses(policy, &addresses)?;
        for range in policy.named("address-range") {
            self.allow_only(range, &["from", "to"], &[]);
            let ends =
                [self.required_attribute(range, "from")?, self.required_attribute(range, "to")?];
            self.refuse_secret_addresses(policy, &ends)?;
            let networks: Vec<IpNet> = match ends.each_ref().map(|end| end.parse()) {
                [Ok(IpAddr::V4(from)), Ok(IpAddr::V4(to))] if from <= to => {
                    Ipv4Subnets::new(from, to, 0).map(Into::into).collect()
                }
                [Ok(IpAddr::V6(from)), Ok(IpAddr::V6(to))] if from <= to => {
                    Ipv6Subnets::new(from, to, 0).map(Into::into).collect()
                }
                _ => {
                    self.report_value(
                        policy,
                        "address-range",
                        &ends.join(" to "),
                        "Write two addresses, the lower first.",
                    );
                    continue;
                }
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
        );
        let (name, values) =
            (self.required_attribute(policy, "name")?, self.constants(policy, "value"));
        let is_secret = values.iter().any(|value| self.is_secret_header(&name, value));
        let entries = vec![entry("value", &values.join("\n"), &self.resources.named_values)];
        let fields = Yaml::of("name", &name)
            .and(match is_secret {
                true => {
                    Yaml::of("valuesFrom", Yaml::of("secretName", Need::UNSET).with("key", "value"))
                }
                false => Yaml::map().with_nonempty("values", values),
            })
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
        if !is_secret {
            return self.push_policy("checkHeader", fields, Vec::new());
        }
        self.push_needing(
            "checkHeader",
            fields,
            Vec::new(),
            Need::Secret(Secret { title: String::new(), entries }),
        )
    }
}
