//! Azure's backend entities, with their credentials, pools and circuit breakers.

use serde_json::Value;

use super::credential::{Credential, Slot};
use super::limit::period;
use super::resources::SharedResources;
use super::target::{Member, Target};
use crate::export::{Fields, Resource, last_id_segment, unknown_properties};
use crate::finding::{Finding, code_span};
use crate::xml::is_expression;
use crate::yaml::Yaml;

/// The parts of a backend, and the properties that each may have.
const KNOWN: [(&str, &str); 6] = [
    ("credentials", "authorization certificate certificateIds header managedIdentity query"),
    ("tls", "validateCertificateChain validateCertificateName"),
    ("pool", "services"),
    ("circuitBreaker", "rules"),
    ("properties", "serviceFabricCluster"),
    ("proxy", "url username password"),
];

fn error(backend: &Resource, reason: &str, remedy: &str) -> Finding {
    Finding::new(format!("The backend {} {reason}.", code_span(&backend.id)), remedy)
}

/// The seconds in an ISO 8601 duration, such as `PT1H30M`.
fn seconds(text: &str) -> Option<u64> {
    let (date, time) =
        text.strip_prefix('P').map(|rest| rest.split_once('T').unwrap_or((rest, "")))?;
    let sum = |text: &str, units: &[(char, u64)]| {
        text.split_inclusive(|c: char| c.is_ascii_alphabetic()).try_fold(0_u64, |sum, part| {
            let amount = |(unit, length): &(char, u64)| {
                part.strip_suffix(*unit)?.parse::<u64>().ok()?.checked_mul(*length)
            };
            sum.checked_add(units.iter().find_map(amount)?)
        })
    };
    sum(date, &[('D', 86_400)])?
        .checked_add(sum(time, &[('H', 3_600), ('M', 60), ('S', 1)])?)
        .filter(|all| *all > 0)
}

/// `None` if keygate has no such breaker.
fn breaker(rule: &Value) -> Option<Yaml> {
    let condition = rule.field("failureCondition");
    let is_known = unknown_properties(rule, "", "failureCondition tripDuration acceptRetryAfter")
        .is_empty()
        && unknown_properties(condition, "", "count interval statusCodeRanges errorReasons")
            .is_empty();
    let mut statuses = std::collections::BTreeSet::new();
    for range in condition.items("statusCodeRanges") {
        let (min, max) = (range.number("min").filter(|min| *min >= 400)?, range.number("max")?);
        statuses.extend(min..=max.min(599));
    }
    is_known.then_some(())?;
    Some(
        Yaml::of(
            "failures",
            condition.number("count").filter(|count| (1..=1_000).contains(count))?,
        )
        .with("within", period(seconds(condition.text("interval"))?))
        .with("openFor", period(seconds(rule.text("tripDuration"))?))
        .with_nonempty("onStatus", Vec::from_iter(statuses))
        .with_some("acceptRetryAfter", rule.flag("acceptRetryAfter").filter(|accepts| *accepts)),
    )
}

/// Each setting that has no translation.
fn obstacles(backend: &Resource) -> Vec<Finding> {
    let mut all = backend.errors_in(&["url", "credentials", "tls", "pool", "circuitBreaker"]);
    for (part, known) in KNOWN {
        let unknown = unknown_properties(backend.field(part), &format!("{part}."), known);
        all.extend(unknown.into_iter().map(|own| own.at(&backend.location)));
    }
    let (tls, rules) = (backend.field("tls"), backend.field("circuitBreaker").items("rules"));
    let checks_only_chain = tls.flag("validateCertificateName") == Some(false)
        && tls.flag("validateCertificateChain") != Some(false);
    let reasons = [
        (
            !backend.field("properties").field("serviceFabricCluster").is_null(),
            "is a Service Fabric cluster",
            "Name the service's own address, or its reverse proxy's.",
        ),
        (
            !backend.field("proxy").text("url").is_empty(),
            "is reached through a proxy",
            "Name an address that the gateway can reach.",
        ),
        (
            checks_only_chain && backend.text("url").starts_with("https"),
            "has its certificate's chain checked, and not its name",
            "Give the name in its certificate as `backend.serverName`.",
        ),
        (
            rules.len() > 1 || rules.iter().any(|rule| breaker(rule).is_none()),
            "has a circuit breaker with several rules, a percentage, a status below 400 or an unknown setting",
            "Write a `circuitBreaker` that counts failures.",
        ),
    ];
    all.extend(
        reasons
            .into_iter()
            .filter(|(is_so, ..)| *is_so)
            .map(|(_, reason, remedy)| error(backend, reason, remedy)),
    );
    all
}

fn substituted(text: &str, resources: &SharedResources) -> Result<String, Finding> {
    match resources.named_values.substitute(text, false)? {
        text if is_expression(&text) => Err(Finding::new(
            "A backend's credential is an expression.",
            "Write it as a `setHeader`.",
        )),
        text => Ok(text),
    }
}

fn credentials(all: &Value, resources: &SharedResources) -> Result<Vec<Credential>, Finding> {
    let joined = |values: &Value| match values {
        Value::Array(all) => all.iter().filter_map(Value::as_str).collect::<Vec<_>>().join(","),
        one => one.as_str().unwrap_or_default().into(),
    };
    let headers =
        all.entries("header").map(|(name, values)| (Slot::Header(name.clone()), joined(values)));
    let query =
        all.entries("query").map(|(name, values)| (Slot::Query(name.clone()), joined(values)));
    let authorization = Some(all.field("authorization")).filter(|own| own.is_object()).map(|own| {
        (
            Slot::Header("Authorization".into()),
            format!("{} {}", own.text("scheme"), own.text("parameter")),
        )
    });
    let mut found = Vec::new();
    for (slot, text) in headers.chain(query).chain(authorization) {
        found.push(Credential::new(slot, &substituted(&text, resources)?, &resources.named_values));
    }
    let certificate =
        all.items("certificateIds").iter().chain(all.items("certificate")).find_map(Value::as_str);
    found.extend(certificate.map(|id| Credential::certificate(&last_id_segment(id))));
    if let identity @ Value::Object(_) = all.field("managedIdentity") {
        let [resource, client] =
            ["resource", "clientId"].map(|field| substituted(identity.text(field), resources));
        found.push(Credential::identity(&resource?, &client?)?);
    }
    Ok(found)
}

impl Target {
    /// Azure applies a backend entity to every call that goes to its URL. The caller has already
    /// substituted named values in `url`.
    pub(crate) fn of_url(url: &str, resources: &SharedResources) -> Result<Self, Vec<Finding>> {
        let plain = Self::at(url, resources).map_err(|error| vec![error])?;
        let matching = resources.backends_near(&plain.url).filter(|(_, rest)| rest.is_empty());
        let mut all = matching
            .map(|(backend, _)| Self::of_backend(backend, resources))
            .collect::<Result<Vec<_>, _>>()?;
        all.iter_mut().for_each(|entity| {
            (entity.url, entity.query) = (plain.url.clone(), plain.query.clone())
        });
        all.dedup();
        match all.pop() {
            None => Ok(plain),
            Some(mut entity) if all.is_empty() => {
                entity.add_credentials(&plain.credentials);
                Ok(entity)
            }
            Some(_) => {
                let message = format!(
                    "Several backends with different settings have the address {}.",
                    code_span(&plain.url)
                );
                Err(vec![Finding::new(
                    message,
                    "Name one with `set-backend-service`, and import again.",
                )])
            }
        }
    }

    pub(super) fn of_backend(
        backend: &Resource,
        resources: &SharedResources,
    ) -> Result<Self, Vec<Finding>> {
        let errors = obstacles(backend);
        if !errors.is_empty() {
            return Err(errors);
        }
        if !backend.field("pool").is_null() {
            return Self::of_pool(backend, resources);
        }
        let read = || {
            let mut target = Self::at(&substituted(backend.text("url"), resources)?, resources)?;
            for credential in credentials(backend.field("credentials"), resources)? {
                target.credentials.retain(|earlier| !earlier.slot.collides_with(&credential.slot));
                target.credentials.push(credential);
            }
            Ok(target)
        };
        let target = read().map_err(|error: Finding| vec![error])?;
        Ok(Self {
            is_unchecked: backend.field("tls").flag("validateCertificateChain") == Some(false)
                && target.url.starts_with("https"),
            breaker: backend.field("circuitBreaker").items("rules").first().and_then(breaker),
            ..target
        })
    }

    fn of_pool(pool: &Resource, resources: &SharedResources) -> Result<Self, Vec<Finding>> {
        let (mut members, mut errors) = (Vec::new(), Vec::new());
        for service in pool.field("pool").items("services") {
            errors.extend(
                unknown_properties(service, "pool.services.", "priority weight")
                    .into_iter()
                    .map(|own| own.at(&pool.location)),
            );
            let id = last_id_segment(service.text("id"));
            let missing = || {
                vec![error(
                    pool,
                    &format!(
                        "has the member {}, which is a pool or is not in the export",
                        code_span(&id)
                    ),
                    "Mend that, and import again.",
                )]
            };
            let backend =
                resources.export.backends.get(&id).filter(|own| own.field("pool").is_null());
            match backend.ok_or_else(missing).and_then(|own| Self::of_backend(own, resources)) {
                Ok(target) => members.push(Member {
                    target,
                    priority: service.number("priority"),
                    weight: service.number("weight"),
                }),
                Err(more) => errors.extend(more),
            }
        }
        if errors.is_empty() {
            Self::pool(members).map_err(|error| vec![error])
        } else {
            Err(errors)
        }
    }
}

#[test]
fn a_duration_is_read_in_whole_seconds() {
    let all = ["PT1H30M", "P1DT5S", "PT0S", "P1M", "PT0.5S", "1H"].map(seconds);
    assert_eq!(all, [Some(5_400), Some(86_405), None, None, None, None]);
}
