//! `rate-limit`, `quota`, `rate-limit-by-key` and `quota-by-key`.

use super::step::{Condition, Step};
use super::translation::{PolicyResult, Translation, policy_error};
use crate::csharp::{CallField, NamedResource, Type, Variable, quote, variable_name};
use crate::export::last_id_segment;
use crate::finding::code_span;
use crate::xml::Element;
use crate::yaml::Yaml;

const VARIABLES: [&str; 2] = ["retry-after-variable-name", "remaining-calls-variable-name"];
const HEADERS: [(&str, &str); 3] = [
    ("retry-after-header-name", "Retry-After"),
    ("remaining-calls-header-name", "X-RateLimit-Remaining"),
    ("total-calls-header-name", "X-RateLimit-Limit"),
];
const SUBSCRIPTION: &str = "subscription.split(\"/\")[1]";

impl Translation<'_> {
    pub(super) fn limit(&mut self, policy: &Element) -> PolicyResult {
        let kind = if policy.name.starts_with("rate") { "rateLimit" } else { "quota" };
        let is_by_key = policy.name.ends_with("key");
        let by = if is_by_key { self.counter_fields(policy)? } else { Yaml::map() };
        let mut writes = Vec::new();
        for attribute in VARIABLES {
            let unknown =
                Variable { of_type: Type::Object("counter".into()), ..Variable::default() };
            writes.extend(
                self.constant_attribute(policy, attribute)?
                    .map(|name| CallField::Variable(variable_name(&name), unknown)),
            );
        }
        self.push_limit(policy, kind, by, writes)?;
        for api in policy.named("api").filter(|_| !is_by_key) {
            let Some(named) = self.find_named(api, self.context.apis)? else { continue };
            self.when.push(Condition::Cel(Condition::named("api", &named.name)));
            let counted = self.push_api_limits(api, kind);
            self.when.pop();
            counted?;
        }
        for (attribute, keygate_header) in HEADERS {
            if self
                .constant_attribute(policy, attribute)?
                .is_some_and(|name| !name.eq_ignore_ascii_case(keygate_header))
            {
                return Err(policy_error(
                    policy,
                    &format!("has `{attribute}`"),
                    &format!(
                        "keygate sends `{keygate_header}`. Decide whether clients can take that."
                    ),
                ));
            }
        }
        if self.constant_attribute(policy, "first-period-start")?.is_some() {
            self.note(
                "A quota's period starts with its first call, and not at `first-period-start`.",
            );
        }
        if self.number(policy, "increment-count")?.is_some_and(|each| each != 1)
            || policy.attribute("increment-condition").is_some()
        {
            return Err(policy_error(
                policy,
                "counts only some calls, or some more than others",
                "keygate counts every call once. Decide whether that will do.",
            ));
        }
        let attributes = [
            "calls",
            "renewal-period",
            "bandwidth",
            "counter-key",
            "increment-count",
            "first-period-start",
        ];
        let known = [&attributes[..], &VARIABLES, &HEADERS.map(|(name, _)| name)].concat();
        self.allow_only(policy, &known, if is_by_key { &[] } else { &["api"] })
    }

    /// The fields that say which calls share a counter.
    fn counter_fields(&mut self, policy: &Element) -> PolicyResult<Yaml> {
        let text = policy.attribute("counter-key").ok_or_else(|| {
            policy_error(policy, "has no `counter-key`", "Mend it, and import again.")
        })?;
        // A subscription's id identifies it as well as its keys do, and nobody sees a counter's
        // key.
        let text = ["Key", "PrimaryKey"].iter().fold(text.to_owned(), |text, key| {
            text.replace(&format!("context.Subscription.{key}"), "context.Subscription.Id")
        });
        let keeps_ids = std::mem::replace(&mut self.context.keeps_subscription_ids, true);
        let key = self.text(policy, text.trim());
        self.context.keeps_subscription_ids = keeps_ids;
        Ok(match key?.cel {
            cel if cel == "request.clientIp"
                && self.number(policy, "renewal-period")? != Some(0) =>
            {
                Yaml::of("by", "ClientIp")
            }
            cel if cel == SUBSCRIPTION => Yaml::of("key", "subscription"),
            cel => Yaml::of("key", cel),
        })
    }

    fn push_limit(
        &mut self,
        limit: &Element,
        kind: &'static str,
        by: Yaml,
        writes: Vec<CallField>,
    ) -> PolicyResult {
        let seconds = self.number(limit, "renewal-period")?;
        let seconds = seconds.ok_or_else(|| {
            policy_error(limit, "has no `renewal-period`", "Mend it, and import again.")
        })?;
        match self.number(limit, "calls")? {
            Some(0) => {
                return Err(policy_error(limit, "allows no calls", "Write a `returnResponse`."));
            }
            Some(calls) => {
                let fields = Yaml::of("calls", calls)
                    .with_some("renewalPeriod", (seconds > 0).then(|| period(seconds)))
                    .and(by);
                self.push_policy(
                    kind,
                    fields.with_some("window", (kind == "rateLimit").then_some("Sliding")),
                    writes,
                )?;
            }
            None if limit.attribute("bandwidth").is_some() => {}
            None => {
                return Err(policy_error(limit, "has no `calls`", "Mend it, and import again."));
            }
        }
        match limit.attribute("bandwidth") {
            Some(_) => Err(policy_error(
                limit,
                "limits `bandwidth`",
                "keygate counts calls alone. Decide whether that will do.",
            )),
            None => Ok(()),
        }
    }

    fn push_api_limits(&mut self, api: &Element, kind: &'static str) -> PolicyResult {
        self.allow_only(api, &["name", "calls", "renewal-period", "bandwidth"], &["operation"])?;
        if api.attribute("calls").is_some() || api.children.is_empty() {
            self.push_limit(api, kind, Yaml::map(), Vec::new())?;
        }
        for operation in api.named("operation") {
            let all = self
                .find_named(api, self.context.apis)?
                .map(|named| &named.operations[..])
                .unwrap_or_default();
            let unknown = || {
                policy_error(
                    operation,
                    "in a limit names none of the API's operations",
                    "Write a limit with a `when` on `operation`.",
                )
            };
            let named = self.find_named(operation, all)?.ok_or_else(unknown)?;
            self.when.push(Condition::Cel(format!("operation == {}", quote(&named.name))));
            let counted = self.push_limit(operation, kind, Yaml::map(), Vec::new());
            self.when.pop();
            counted?;
        }
        Ok(())
    }

    /// Finds the API or operation that `element` names. `None` if the policy runs for no call to
    /// that API or operation.
    fn find_named<'n>(
        &mut self,
        element: &Element,
        all: &'n [NamedResource],
    ) -> PolicyResult<Option<&'n NamedResource>> {
        let (id, title) = (
            self.constant_attribute(element, "id")?,
            self.constant_attribute(element, "name")?.unwrap_or_default(),
        );
        let found = all.iter().find(|named| match &id {
            Some(id) => last_id_segment(id) == named.id.to_lowercase(),
            None => {
                named.title.eq_ignore_ascii_case(&title) || named.id.eq_ignore_ascii_case(&title)
            }
        });
        match found {
            Some(named) if all.iter().filter(|other| other.name == named.name).count() > 1 => {
                Err(policy_error(
                    element,
                    "in a limit names one of several versions that share an Api",
                    "Write a limit with a `when` on `operation`.",
                ))
            }
            None if element.name == "api" && self.context.is_in_product => Err(policy_error(
                element,
                &format!(
                    "in a limit names {}, which is not in the Product",
                    code_span(&id.unwrap_or(title))
                ),
                "Write a limit with a `when` on `api`, or do without.",
            )),
            found => Ok(found),
        }
    }
}

/// A duration, in the largest unit that divides it.
pub(crate) fn period(seconds: u64) -> String {
    let units = [(86_400, "d"), (3_600, "h"), (60, "m")];
    let unit =
        units.into_iter().find(|(length, _)| seconds > 60 && seconds.is_multiple_of(*length));
    unit.map_or(format!("{seconds}s"), |(length, unit)| format!("{}{unit}", seconds / length))
}

impl Step {
    /// Identifies the counter of a `-by-key` limit, which Azure shares among all scopes.
    pub(crate) fn shared_counter(&self) -> Option<String> {
        let key = self.field("key").or(self.field("by")).filter(|_| self.is_limit())?;
        Some(format!("{} {}", self.kind()?, key.json()))
    }
}
