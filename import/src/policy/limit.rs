//! `rate-limit`, `quota`, their `-by-key` forms, the token limits and `limit-concurrency`.

use super::step::{Action, Condition, Step};
use super::translation::{PolicyResult, Translation, policy_error};
use crate::csharp::{CallField, NamedResource, Type, Value, quote};
use crate::export::last_id_segment;
use crate::finding::code_span;
use crate::xml::Element;
use crate::yaml::Yaml;

const VARIABLES: [&str; 5] = [
    "retry-after-variable-name",
    "remaining-calls-variable-name",
    "remaining-tokens-variable-name",
    "remaining-quota-tokens-variable-name",
    "tokens-consumed-variable-name",
];
const RETRY_AFTER: (&str, &str) = ("retry-after-header-name", "retryAfter");
const HEADERS: [(&str, &str); 3] = [
    ("total-calls-header-name", "limit"),
    ("remaining-calls-header-name", "remaining"),
    RETRY_AFTER,
];
/// Azure's default for `first-period-start`, which was a Monday.
const FIRST_DAY: &str = "0001-01-01T00:00:00Z";

impl Translation<'_> {
    pub(super) fn limit(&mut self, policy: &Element) -> PolicyResult {
        let kind = if policy.name.starts_with("rate") { "rateLimit" } else { "quota" };
        let is_by_key = policy.name.ends_with("key");
        let of_key =
            ["counter-key", "increment-count", "increment-condition", "first-period-start"];
        let known = [
            &["calls", "renewal-period", "bandwidth"][..],
            &of_key[..if is_by_key { 4 } else { 0 }],
            &VARIABLES[..2],
            &HEADERS.map(|(name, _)| name),
        ];
        self.allow_only(policy, &known.concat(), if is_by_key { &[] } else { &["api"] });
        let key = if is_by_key { self.counter_key(policy, "counter-key")? } else { Yaml::map() };
        let writes = self.unreadable_variables(policy, &VARIABLES)?;
        self.push_limit(policy, kind, key, writes)?;
        for api in policy.named("api").filter(|_| !is_by_key) {
            let Some(named) = self.find_named(api, self.context.apis)? else { continue };
            let is_api = Condition::Cel(Condition::named("api", &named.name));
            self.only_if(Some(is_api), |this| this.push_api_limits(api, named, kind))?;
        }
        Ok(())
    }

    /// `llm-token-limit` and `azure-openai-token-limit`.
    pub(super) fn token_limit(&mut self, policy: &Element) -> PolicyResult {
        let headers = [
            "remaining-tokens-header-name",
            "remaining-quota-tokens-header-name",
            "tokens-consumed-header-name",
            RETRY_AFTER.0,
        ];
        let sizes = [
            "counter-key",
            "tokens-per-minute",
            "token-quota",
            "token-quota-period",
            "estimate-prompt-tokens",
        ];
        self.allow_only(policy, &[&sizes[..], &headers, &VARIABLES].concat(), &[]);
        let (key, writes) = (
            self.counter_key(policy, "counter-key")?,
            self.unreadable_variables(policy, &VARIABLES)?,
        );
        let mut limits = Vec::new();
        if let Some(tokens) = self.number(policy, "tokens-per-minute")? {
            let fields =
                Yaml::of("tokens", tokens).with("renewalPeriod", "60s").with("window", "Sliding");
            limits.push(("rateLimit", fields, headers[0]));
        }
        let calendar = self.choice(
            policy,
            "token-quota-period",
            &["Hourly", "Daily", "Weekly", "Monthly", "Yearly"],
        )?;
        match (self.number(policy, "token-quota")?, calendar) {
            (Some(tokens), Some(at)) => {
                let fields = Yaml::of("tokens", tokens)
                    .with("calendar", ["Hour", "Day", "Week", "Month", "Year"][at]);
                limits.push(("quota", fields, headers[1]));
            }
            (None, _) if !limits.is_empty() => {}
            _ => {
                return Err(policy_error(
                    policy,
                    "has neither a rate, nor a quota with its period",
                    "Mend it, and import again.",
                ));
            }
        }
        let reads = self.reads.clone();
        for (kind, fields, remaining) in limits {
            let names = self.header_names(policy, &[(remaining, "remaining"), RETRY_AFTER])?;
            self.reads.clone_from(&reads);
            self.push_policy(kind, fields.and(key.clone()).and(names), writes.clone())?;
        }
        self.note(
            "Under a token limit, a request has to be JSON, and one with no cap on its output gets `llm.defaultMaxTokens`. \
             Refusals have the provider's error shape, and what remains leaves out the call's own tokens.",
        );
        if let Some(name) = self.constant_attribute(policy, headers[2])? {
            if !self.when.is_empty() {
                return Err(policy_error(
                    policy,
                    &format!("is conditional, and has `{}`", headers[2]),
                    "Write an outbound `setHeader` with `tokens.total`.",
                ));
            }
            let header = Yaml::of("name", name).with("expression", "tokens.total");
            self.for_outbound.push(Step::new(Action::Policy("setHeader", header), &self.location));
        }
        Ok(())
    }

    /// The caller translates the policies inside it.
    pub(super) fn limit_concurrency(&mut self, policy: &Element) -> PolicyResult {
        self.allow_attributes(policy, &["key", "max-count"]);
        let missing = || policy_error(policy, "has no `max-count`", "Mend it, and import again.");
        let fields = Yaml::of("calls", self.number(policy, "max-count")?.ok_or_else(missing)?)
            .and(self.counter_key(policy, "key")?);
        self.note(
            "Each pod counts the calls in progress for itself, until their responses have ended.",
        );
        self.push_policy("concurrencyLimit", fields, Vec::new())
    }

    /// The field `key`, which `convert::counters` may write otherwise.
    fn counter_key(&mut self, policy: &Element, name: &str) -> PolicyResult<Yaml> {
        let missing =
            || policy_error(policy, &format!("has no `{name}`"), "Mend it, and import again.");
        let text = policy.attribute(name).ok_or_else(missing)?;
        self.context.is_counter_key = true;
        let key = self.text(policy, text.trim());
        self.context.is_counter_key = false;
        Ok(Yaml::of("key", key?.cel))
    }

    /// The field `headers`. `names` has each attribute with its field.
    fn header_names(&mut self, policy: &Element, names: &[(&str, &str)]) -> PolicyResult<Yaml> {
        let mut headers = Yaml::map();
        for (attribute, field) in names {
            let name = self.constant_attribute(policy, attribute)?;
            headers = headers
                .with_some(field, name.filter(|name| !name.eq_ignore_ascii_case("retry-after")));
        }
        Ok(Yaml::map().with_nonempty("headers", headers))
    }

    /// The field `cost`, unless every call costs 1.
    fn cost(&mut self, policy: &Element) -> PolicyResult<Yaml> {
        let outer = std::mem::replace(&mut self.context.has_response, true);
        let condition =
            self.condition(policy, policy.attribute("increment-condition").unwrap_or("true"));
        let count = self.value(policy, policy.attribute("increment-count").unwrap_or("1").trim());
        self.context.has_response = outer;
        let count = count?;
        let count = count
            .text
            .as_ref()
            .and_then(|text| text.parse().ok())
            .map_or(count.clone(), Value::int);
        if count.of_type != Type::Int || count.may_be_null() {
            return Err(policy_error(
                policy,
                "has an `increment-count` that is no whole number",
                "Mend it, and import again.",
            ));
        }
        let cost = condition?
            .choose(&count, &Value::int(0))
            .map_err(|why| policy_error(policy, &format!("uses {why}"), ""))?;
        // Azure refuses even a call that would not count, once the limit is used up. keygate does that
        // for a cost that reads the response.
        let cel = match cost.number() {
            Some(1) => return Ok(Yaml::map()),
            Some(2..) => cost.cel,
            _ if cost.cel.contains("response.status") => cost.cel,
            _ => format!("response.status > 0 ? ({}) : 0", cost.cel),
        };
        Ok(Yaml::of("cost", cel))
    }

    fn window(&mut self, limit: &Element, kind: &str) -> PolicyResult<Yaml> {
        let missing =
            || policy_error(limit, "has no `renewal-period`", "Mend it, and import again.");
        let seconds = self.number(limit, "renewal-period")?.ok_or_else(missing)?;
        let every = Yaml::of("renewalPeriod", period(seconds));
        let start = self
            .constant_attribute(limit, "first-period-start")?
            .filter(|start| start != FIRST_DAY);
        let calendar = [(3_600, "Hour"), (86_400, "Day"), (604_800, "Week")]
            .into_iter()
            .find(|(own, _)| *own == seconds);
        Ok(match (start, calendar) {
            _ if seconds == 0 => Yaml::map(),
            _ if kind == "rateLimit" || limit.name != "quota-by-key" => every,
            (None, Some((_, calendar))) => Yaml::of("calendar", calendar),
            (start, _) => every.with("periodStart", start.unwrap_or(FIRST_DAY.into())),
        })
    }

    fn push_limit(
        &mut self,
        limit: &Element,
        kind: &'static str,
        key: Yaml,
        writes: Vec<CallField>,
    ) -> PolicyResult {
        let (calls, kilobytes) = (self.number(limit, "calls")?, self.number(limit, "bandwidth")?);
        let shared = self
            .window(limit, kind)?
            .and(key)
            .with_some("window", (kind == "rateLimit").then_some("Sliding"));
        if calls == Some(0) || kilobytes == Some(0) {
            return Err(policy_error(limit, "allows nothing", "Write a `returnResponse`."));
        } else if calls.is_none() && kilobytes.is_none() {
            return Err(policy_error(limit, "has no `calls`", "Mend it, and import again."));
        }
        let (reads, cost) = (self.reads.clone(), self.cost(limit)?);
        if kilobytes.is_some() && !cost.is_empty() {
            self.note("`bandwidth` counts the bytes of every call, even of one that `calls` does not count.");
        }
        if let Some(calls) = calls {
            let fields = Yaml::of("calls", calls)
                .and(shared.clone())
                .and(cost)
                .and(self.header_names(limit, &HEADERS)?);
            self.push_policy(kind, fields, writes)?;
        }
        self.reads = reads;
        let bytes = kilobytes.map(|size| Yaml::of("bytes", size.saturating_mul(1024)).and(shared));
        bytes.map_or(Ok(()), |fields| self.push_policy(kind, fields, Vec::new()))
    }

    fn push_api_limits(
        &mut self,
        api: &Element,
        named: &NamedResource,
        kind: &'static str,
    ) -> PolicyResult {
        let sizes = ["name", "calls", "renewal-period", "bandwidth"];
        self.allow_only(api, &sizes, &["operation"]);
        if api.attribute("calls").or(api.attribute("bandwidth")).is_some()
            || api.children.is_empty()
        {
            self.push_limit(api, kind, Yaml::map(), Vec::new())?;
        }
        for operation in api.named("operation") {
            self.allow_only(operation, &sizes, &[]);
            let unknown = || {
                policy_error(
                    operation,
                    "in a limit names none of the API's operations",
                    "Write a limit with a `when` on `operation`.",
                )
            };
            let named = self.find_named(operation, &named.operations)?.ok_or_else(unknown)?;
            let is_operation = Condition::Cel(format!("operation == {}", quote(&named.name)));
            self.only_if(Some(is_operation), |this| {
                this.push_limit(operation, kind, Yaml::map(), Vec::new())
            })?;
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
