//! Running a call's policies with no gateway: no limit is counted and no signature is checked.

use std::borrow::Cow;
use std::fmt;
use std::sync::Arc;

use base64::prelude::*;
use futures::FutureExt;
use http::header::HOST;
use http::{HeaderMap, HeaderValue};
use keygate_snapshot::current::{Credentials, Item, Policies};
use keygate_snapshot::run::{
    ApiChains, Chain, Declarer, Exchange, Issuers, KeySource, Routed, Signed, Stop, TokenFault,
    is_echoed,
};
use keygate_snapshot::{Api, FieldError, Product, Scope, ServiceUrl, Snapshot, query};
use serde::Serialize;
use serde_json::{Value, json};

use super::masking::{MASK, is_for_a_key, masked_query, may_be_secret, name_of};

#[derive(Default, Serialize)]
pub(super) struct Rehearsal {
    /// From the first policy that ends the call.
    pub answer: Option<Answer>,
    policies: Vec<Step>,
    /// Its URL for this call, with no query.
    backend: Option<String>,
    request: Option<Request>,
}

#[derive(Serialize)]
pub(super) struct Answer {
    pub status: u16,
    pub reason: &'static str,
}

#[derive(Serialize)]
struct Step {
    scope: String,
    direction: &'static str,
    policy: String,
    when: Option<String>,
    /// `None` where only the backend's answer can tell.
    runs: Option<bool>,
    note: Option<String>,
}

/// As the backend would get it, without the headers that the gateway adds to every call.
#[derive(Serialize)]
struct Request {
    method: String,
    target: String,
    headers: Vec<String>,
}

/// The policies that a call meets, widest scope first, each with that scope's name.
pub(super) fn scopes<'a>(
    snapshot: &'a Snapshot,
    api: &'a Api,
    product: Option<&'a Product>,
    operation: Option<usize>,
) -> Result<Vec<(String, &'a Policies, Chain)>, FieldError> {
    let (api, global) = (&api.definition, snapshot.catalog().global());
    let ApiChains { own, mut operations, .. } = ApiChains::build(api)?;
    let mut scopes = vec![("global".to_owned(), global, Chain::build(global, Declarer::Global)?)];
    if let Some(product) = product.map(|product| &product.definition) {
        let chain = Chain::build(&product.policies, Declarer::Product(&product.name))?;
        scopes.push((format!("Product {}", product.name), &product.policies, chain));
    }
    scopes.push((format!("Api {}", api.name), &api.policies, own));
    if let Some((at, operation)) = operation.map(|at| (at, &api.operations[at])) {
        let name = format!("operation {}", operation.name);
        scopes.push((name, &operation.policies, operations.swap_remove(at)));
    }
    Ok(scopes)
}

impl Rehearsal {
    /// It goes on past a refusal, to show what would follow once that is put right.
    pub(super) fn new(
        snapshot: &Snapshot,
        routed: &Routed,
        headers: &HeaderMap,
        query: Option<&str>,
        has_key: bool,
    ) -> Result<Self, FieldError> {
        let api = &routed.route.api.definition;
        let scopes =
            scopes(snapshot, routed.route.api, routed.context.product, routed.route.operation)?;

        // The key is masked before any policy can copy it.
        let (mut headers, names, spelling) = (headers.clone(), &api.key_names, &mut ());
        let query = query.map(|all| masked_query(all, |name| is_for_a_key(name, names)));
        let is_in_query = query.as_ref().is_some_and(|q| q.contains(&format!("{}=", names.query)));
        if let Some(name) = names.header_name()
            && (headers.contains_key(&name) || has_key && !is_in_query)
        {
            headers.insert(name, HeaderValue::from_static(MASK));
        }
        headers.remove(HOST);
        let mut exchange = Exchange::new(routed, &mut headers, query.map(Cow::Owned), spelling);
        if !api.admin
            && routed.context.holder.is_some_and(|h| h.subscription.scope == Scope::AllApis)
        {
            exchange.headers.remove(&names.header);
            exchange.query = exchange.query.map(|all| query::without(&all, &names.query).into());
        }
        let (mut this, mut is_answered) = (Self::default(), false);
        for (scope, policies, chain) in &scopes {
            is_answered = this.run(scope, policies, chain, &mut exchange, is_answered);
        }
        for (scope, policies, _) in &scopes {
            this.policies.extend(policies.outbound.iter().map(|item| {
                let runs = (is_answered || item.when.is_none()).then_some(!is_answered);
                Step { runs, ..Step::new(scope, "outbound", item, item.policy.kind()) }
            }));
        }
        if !is_answered {
            this.describe_request(routed, exchange);
        }
        Ok(this)
    }

    /// Returns whether `returnResponse` has answered by now.
    fn run(
        &mut self,
        scope: &str,
        policies: &Policies,
        chain: &Chain,
        exchange: &mut Exchange,
        was_answered: bool,
    ) -> bool {
        let steps =
            policies.inbound.iter().map(|i| Step::new(scope, "inbound", i, i.policy.kind()));
        let mut steps: Vec<_> = steps.collect();
        let mut unjudged = steps.iter_mut();
        let judge = |outcome: Result<bool, Stop>| {
            let (status, reason, note) = match &outcome {
                Ok(_) => (None, "", None),
                Err(Stop::Answered(own)) => (Some(own.status().as_u16()), "returnResponse", None),
                Err(Stop::Refused(why)) => {
                    let note = format!("refuses with {}", why.status.as_u16());
                    (Some(why.status.as_u16()), why.reason, Some(note))
                }
                Err(Stop::Failed(_)) if self.answer.is_some() => {
                    (None, "", Some("needs what was refused".into()))
                }
                Err(Stop::Failed(why)) => {
                    (Some(500), "policy_error", Some(format!("fails at {why}")))
                }
            };
            self.answer = self.answer.take().or(status.map(|status| Answer { status, reason }));
            if let Some(step) = unjudged.next() {
                (step.runs, step.note) = (Some(!matches!(outcome, Ok(false))), note);
                if step.policy == "validateJwt" && matches!(outcome, Ok(true)) {
                    step.note = Some("passes, if the token's signature is good".into());
                }
            }
            match outcome {
                Err(answer @ Stop::Answered(_)) => Err(answer),
                _ => Ok(()),
            }
        };
        let is_answered = was_answered
            || chain
                .run(exchange, &Unchecked, judge)
                .now_or_never()
                .is_some_and(|end| end.is_err());
        self.policies.extend(steps);
        is_answered
    }

    fn describe_request(&mut self, routed: &Routed, exchange: Exchange) {
        let api = routed.route.api;
        let mut all = api.definition.destinations();
        let Some(to) = all.find(|to| to.position == exchange.backend) else { return };
        let Ok(url) = to.service_url.parse::<ServiceUrl>() else { return };
        let rest = exchange.path.as_deref().unwrap_or(api.forwarded_to(to.position, routed.path));
        self.backend = Some(format!("{}{rest}", to.service_url.trim_end_matches('/')));

        let Credentials { headers, query, basic, oauth2, client_certificate, .. } =
            &to.backend.credentials;
        let method = exchange.method.as_ref().unwrap_or(&routed.method);
        if to.backend.credentials != Credentials::default() && is_echoed(method) {
            self.answer.get_or_insert(Answer { status: 405, reason: "trace_refused" });
        }
        let is_replaced = |name: &str| query.iter().any(|own| own.name.eq_ignore_ascii_case(name));
        let sent = masked_query(exchange.query.as_deref().unwrap_or_default(), may_be_secret);
        let sent = sent.split('&').filter(|pair| !pair.is_empty() && !is_replaced(name_of(pair)));
        let own = query.iter().map(|own| format!("{}={}{MASK}", own.name, own.prefix));
        let query = sent.map(Into::into).chain(own).collect::<Vec<_>>().join("&");
        let path = Some(url.base_path + rest).filter(|path| !path.is_empty()).unwrap_or("/".into());

        let own = headers.iter().map(|h| (h.name.as_str(), h.prefix.as_str(), &h.secret_name));
        let own: Vec<_> = own
            .chain(basic.iter().map(|basic| ("Authorization", "Basic ", &basic.secret_name)))
            .chain(oauth2.iter().map(|grant| ("Authorization", "Bearer ", &grant.secret_name)))
            .collect();
        let mut lines =
            Vec::from_iter((!exchange.has_set_host).then(|| format!("host: {}", url.authority)));
        for (name, value) in exchange.headers.iter() {
            let value = String::from_utf8_lossy(value.as_bytes());
            if !own.iter().any(|(own, ..)| own.eq_ignore_ascii_case(name.as_str())) {
                lines.push(format!(
                    "{name}: {}",
                    if may_be_secret(name.as_str()) { MASK } else { &value }
                ));
            }
        }
        lines.extend(own.iter().map(|(name, prefix, secret)| {
            format!("{}: {prefix}{MASK} (from Secret {secret})", name.to_ascii_lowercase())
        }));
        let certificate = client_certificate.iter().map(|of| &of.secret_name);
        lines.extend(
            certificate.map(|secret| format!("(a client certificate, from Secret {secret})")),
        );
        self.request = Some(Request {
            method: method.to_string(),
            target: if query.is_empty() { path } else { format!("{path}?{query}") },
            headers: lines,
        });
    }

    /// What the caller gets, where no policy answers.
    pub(super) fn status_if_sent(&self) -> String {
        let limits = [("rateLimit", "429 past a rate limit"), ("quota", "403 past a quota")];
        let runs =
            |kind| self.policies.iter().any(|s| s.runs == Some(true) && s.policy.starts_with(kind));
        let met = limits.into_iter().filter(|(kind, _)| runs(*kind)).map(|(_, status)| status);
        Vec::from_iter(["the backend's"].into_iter().chain(met)).join(", or ")
    }

    pub(super) fn rows(&self) -> impl Iterator<Item = (&'static str, Option<String>)> {
        let note = self.answer.as_ref().and(self.request.as_ref());
        let note = note.map(|_| "Nothing is sent. But for that answer, this would be:".into());
        let policies = self.policies.iter().map(|step| ("Policy", Some(step.to_string())));
        let request = self.request.iter().flat_map(|Request { method, target, headers }| {
            let headers = headers.iter().map(|line| ("", Some(line.clone())));
            std::iter::once(("Request", Some(format!("{method} {target}")))).chain(headers)
        });
        policies.chain([("Note", note), ("Backend", self.backend.clone())]).chain(request)
    }
}

impl Step {
    /// Values are left out, since publishers put credentials in them.
    fn new(scope: &str, direction: &'static str, item: &Item<impl Serialize>, kind: &str) -> Self {
        let fields = &json!(item.policy)[kind];
        let names =
            ["name", "action", "calls", "renewalPeriod", "by", "key", "window", "status", "method"];
        let shown = names.into_iter().filter_map(|name| {
            let value = fields.get(name).map(|v| v.as_str().map_or(v.to_string(), Into::into))?;
            Some(if direction == "outbound" {
                format!(" {value}")
            } else {
                format!(" {name}={value}")
            })
        });
        let policy = std::iter::once(kind.to_owned()).chain(shown).collect();
        Self {
            scope: scope.into(),
            direction,
            policy,
            when: item.when.clone(),
            runs: Some(false),
            note: None,
        }
    }
}

impl fmt::Display for Step {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { scope, direction, policy, when, runs, note } = self;
        write!(f, "{policy} ({direction}, {scope})")?;
        match (runs, when.as_deref().map(str::trim)) {
            (Some(false), None) => write!(f, " is not reached"),
            (Some(false), Some(when)) => write!(f, " is skipped; it runs when {when}"),
            (_, Some(when)) if note.is_none() => write!(f, " runs when {when}"),
            _ => note.iter().try_for_each(|note| write!(f, " {note}")),
        }
    }
}

impl fmt::Display for Answer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} ({})", self.status, self.reason)
    }
}

/// Believes any token, since `explain` asks no issuer for its keys.
struct Unchecked;

impl Issuers for Unchecked {
    async fn verify(&self, _: &KeySource, token: &str) -> Result<Arc<Signed>, TokenFault> {
        let claims = token.split('.').nth(1).map(|claims| claims.trim_end_matches('='));
        let claims = claims.and_then(|claims| BASE64_URL_SAFE_NO_PAD.decode(claims).ok());
        let claims = claims.and_then(|claims| serde_json::from_slice(&claims).ok());
        let claims = claims.filter(Value::is_object).ok_or(TokenFault::Malformed)?;
        Ok(Arc::new(Signed { claims, provider: None }))
    }
}
