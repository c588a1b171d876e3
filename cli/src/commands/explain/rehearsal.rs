//! Running a call's policies with no gateway. The request is prepared by the gateway's own functions.

use std::borrow::Cow;

use http::HeaderValue;
use http::header::ORIGIN;
use keygate_policy::{CallError, CallState, POLICY_FAILED, Section, Stop};
use keygate_snapshot::request::{
    Asker, TRACE_REFUSED, add_admitted_facts, identity_headers, state_of_refused,
    withhold_admin_keys,
};
use keygate_snapshot::{
    Api, Context, Credential, Denial, FieldError, Holder, KeyNames, Path, Route, Snapshot,
};
use serde::Serialize;

use super::backend_request::BackendRequest;
use super::dry_run::{DryRun, Outcome};
use super::error_response::ErrorResponse;
use super::forwarding::Forwarding;
use super::masking::{MASK, is_for_a_key, masked_query};
use super::policy_line::PolicyLine;
use super::question::Question;
use super::scopes::CompiledScopes;
use super::through_proxy::Instructions;

#[derive(Default, Serialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct Rehearsal {
    /// From the first policy that ends the call.
    #[serde(rename = "answer")]
    pub ending: Option<Ending>,
    policies: Vec<PolicyLine>,
    /// The backend's URL for this call, with no query.
    backend: Option<String>,
    request: Option<BackendRequest>,
    /// Why the body cannot be sent as the policies have read it.
    #[serde(skip_serializing_if = "Option::is_none")]
    body_note: Option<String>,
    #[serde(flatten)]
    forwarding: Forwarding,
    /// With `--authz`, in place of all that concerns the backend.
    #[serde(skip_serializing_if = "Option::is_none")]
    authz: Option<Instructions>,
    /// With `--authz`: why the call is refused with 500.
    #[serde(skip)]
    pub needs_proxy: Option<String>,
    /// What the caller gets in place of the usual refusal.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub on_error: Option<ErrorResponse>,
    /// For each limit that the call meets, whether it is a quota.
    #[serde(skip)]
    limits: Vec<bool>,
    /// A policy that no dry run can judge comes before the ending, or there is no ending.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub depends_on_call_out: bool,
}

#[derive(Serialize)]
pub(super) struct Ending {
    pub status: u16,
    pub reason: &'static str,
}

/// A call that the access decision admits.
pub(super) struct AdmittedCall<'a> {
    pub snapshot: &'a Snapshot,
    pub question: &'a Question<'a>,
    pub route: Route<'a>,
    pub path: &'a Path<'a>,
    pub credential: Credential,
    /// Whose key it carries, even if that key is ignored.
    pub holder: Option<Holder<'a>>,
    pub context: Context<'a>,
}

impl AdmittedCall<'_> {
    /// Keys are masked before any policy can copy them.
    fn state(&self, scopes: &CompiledScopes) -> CallState {
        let Self { snapshot, question, route, holder, context, .. } = *self;
        let (api, names) = (&route.api.definition, &route.api.definition.key_names);
        let (mut headers, mut query) =
            (question.forwarded_headers(), question.url.query().map(Cow::from));
        let mask = HeaderValue::from_static(MASK);
        // A key from --subscription or --key-stdin is in neither the headers nor the query.
        if self.credential != Credential::Absent
            && Credential::read(route.api, &headers, query.as_deref()) == Credential::Absent
        {
            headers.extend(names.header_name().map(|name| (name, mask.clone())));
        }
        withhold_admin_keys(
            route.api,
            scopes.chains().product,
            &mut headers,
            &mut query,
            snapshot,
            holder,
        );
        for name in names.header_name().into_iter().chain([KeyNames::USUAL_HEADER]) {
            if headers.contains_key(&name) {
                headers.insert(name, mask.clone());
            }
        }
        let add =
            |name: &_, text: &str| text.parse().map(|value| drop(headers.insert(name, value)));
        identity_headers::<http::header::InvalidHeaderValue>(&api.name, context, add).ok();
        let mut facts = question.facts();
        add_admitted_facts(&mut facts, route, self.path, context);
        let query = query.map(|all| masked_query(&all, |name| is_for_a_key(name, names)));
        let mut state = CallState::new(facts, headers, query);
        state.note_caller_credentials();
        state.room = keygate_body::Room::uncounted(api.body_limit());
        state.request.message.has_no_body = question.body.is_empty();
        state
    }
}

impl Rehearsal {
    /// It goes on past a refusal, to show what would follow once that is put right.
    pub(super) fn of_admitted(call: &AdmittedCall) -> Result<Self, FieldError> {
        let AdmittedCall { snapshot, route, context, .. } = *call;
        let scopes =
            CompiledScopes::new(snapshot, Some(route.api), context.product, route.operation)?;
        let (mut this, mut state, mut has_responded) =
            (Self::default(), call.state(&scopes), false);
        let (question, has_origin) = (call.question, call.question.headers.contains_key(ORIGIN));
        let unmet = |own: Asker| {
            own.check_policies(&route.api.definition, scopes.chains(), has_origin).err()
        };
        if let Some(why) = question.asker.and_then(unmet) {
            return Ok(Self { needs_proxy: Some(why), ..this });
        }
        let mut dry_run = DryRun::with_body(call.question.body.clone());
        for policy in scopes.chains().policies(Section::Inbound) {
            let mut line = PolicyLine::new(&scopes, policy);
            if !has_responded {
                let outcome = dry_run.run(policy, &mut state);
                has_responded = matches!(outcome, Outcome::Stopped(Stop::Responded(_)));
                this.note(&outcome, &mut line);
            }
            this.policies.push(line);
        }
        if !has_responded
            && let Err(stop) = dry_run.finish_request(&mut state, scopes.chains().needs())
        {
            let mut line = PolicyLine::default();
            this.note(&Outcome::Stopped(stop), &mut line);
            this.body_note = line.note.map(|note| format!("The gateway {note}"));
        }
        for policy in scopes.chains().policies(Section::Outbound) {
            let mut line = PolicyLine::new(&scopes, policy);
            if !has_responded {
                line.reached(line.when.is_none().then_some(true), None);
            }
            this.policies.push(line);
        }
        this.limits = state.charges.iter().map(|charge| charge.is_quota).collect();
        if let Some(asker) = question.asker {
            match &this.ending {
                None => match Instructions::new(asker, question, route.api, &state) {
                    Ok(instructions) => this.authz = Some(instructions),
                    Err(why) => this.needs_proxy = Some(why),
                },
                Some(ending) if question.can_end_with(ending.status) => {}
                Some(_) => this.needs_proxy = Some(asker.would_take_for_consent()),
            }
        } else if !has_responded {
            this.request = BackendRequest::new(&route.api.definition, call.path, &state);
            this.forwarding = Forwarding::new(&route.api.definition, &state);
            this.backend = this.request.as_ref().map(|request| request.url.clone());
        }
        if this.request.as_ref().is_some_and(|request| request.is_a_refused_trace) {
            this.ending.get_or_insert(Ending { status: 405, reason: "trace_refused" });
        }
        this.run_on_error(
            &scopes,
            call.state(&scopes),
            DryRun::with_body(call.question.body.clone()),
        );
        this.on_error.take_if(|response| !question.can_end_with(response.status));
        Ok(this)
    }

    /// For a call that the access decision refuses. `api` is the Api that it was routed to.
    pub(super) fn of_refused(
        snapshot: &Snapshot,
        question: &Question,
        api: Option<&Api>,
        denial: Denial,
    ) -> Self {
        let mut this = Self::default();
        let Ok(scopes) = CompiledScopes::new(snapshot, api, None, None) else { return this };
        let api = api.map(|api| (&*api.definition, api.outline()));
        let state =
            state_of_refused(question.facts(), api, question.url, question.forwarded_headers());
        let (reason, message) = (denial.public_reason(), denial.message().into());
        let error = CallError { reason, message, section: "inbound", policy: "" };
        this.on_error = ErrorResponse::new(
            &scopes,
            (DryRun::default(), state),
            denial.status(),
            error,
            &mut this.policies,
        );
        this.on_error.take_if(|response| !question.can_end_with(response.status));
        this
    }

    fn note(&mut self, outcome: &Outcome, line: &mut PolicyLine) {
        let (ending, note) = match outcome {
            Outcome::Ran(None) => (None, line.caveat.map(Into::into)),
            Outcome::Ran(Some(_)) | Outcome::Skipped | Outcome::Unknown => (None, outcome.note()),
            Outcome::Stopped(Stop::Responded(own)) => {
                (Some((own.status().as_u16(), "returnResponse")), None)
            }
            Outcome::Stopped(Stop::Refused(why)) => {
                let status = why.status.as_u16();
                let detail = why.reason.starts_with("body_").then(|| format!(": {}", why.message));
                (
                    Some((status, why.reason)),
                    Some(format!("refuses with {status}{}", detail.unwrap_or_default())),
                )
            }
            Outcome::Stopped(Stop::Failed(_)) if self.ending.is_some() => {
                (None, Some("needs what was refused".into()))
            }
            Outcome::Stopped(Stop::Failed(why)) => {
                (Some((500, "policy_error")), Some(format!("fails at {why}")))
            }
            // A dry run counts no limit, and has the whole body.
            Outcome::Stopped(Stop::Limited | Stop::Interrupted) => (None, None),
        };
        self.depends_on_call_out |= outcome.runs().is_none() && self.ending.is_none();
        self.ending =
            self.ending.take().or(ending.map(|(status, reason)| Ending { status, reason }));
        line.reached(outcome.runs(), note);
    }

    /// `state` is fresh, and is taken only as far as the policy that refuses, as in a gateway.
    fn run_on_error(&mut self, scopes: &CompiledScopes, mut state: CallState, mut dry_run: DryRun) {
        let mut inbound = scopes.chains().policies(Section::Inbound);
        let stop = inbound.find_map(|policy| dry_run.run(policy, &mut state).into_stop());
        let stop =
            stop.or_else(|| dry_run.finish_request(&mut state, scopes.chains().needs()).err());
        let (section, policy, message) = match (stop, &self.ending) {
            (Some(Stop::Refused(refusal)), _) => {
                ("inbound", state.stopped_by, refusal.message.clone())
            }
            (Some(Stop::Failed(_)), _) => ("inbound", state.stopped_by, POLICY_FAILED.into()),
            (None, Some(_)) => ("backend", "", TRACE_REFUSED.into()),
            // These run only if the backend fails or a limit is used up, which no dry run can tell.
            _ => {
                for policy in scopes.chains().policies(Section::OnError) {
                    let mut line = PolicyLine::new(scopes, policy);
                    line.await_an_error();
                    self.policies.push(line);
                }
                return;
            }
        };
        if let Some(Ending { status, reason }) = self.ending {
            let error = CallError { reason, message, section, policy };
            self.on_error =
                ErrorResponse::new(scopes, (dry_run, state), status, error, &mut self.policies);
        }
    }

    /// What the caller gets, where no policy ends the call.
    pub(super) fn status_if_sent(&self) -> String {
        let may_run =
            |direction| self.policies.iter().any(|line| line.is_a("setStatus", direction));
        let backend = if may_run("outbound") {
            "the backend's, as setStatus leaves it"
        } else {
            "the backend's"
        };
        let limits = [(false, "429 past a rate limit"), (true, "403 past a quota")];
        let met = limits.into_iter().filter(|(is_quota, _)| self.limits.contains(is_quota));
        let statuses = Vec::from_iter([backend].into_iter().chain(met.map(|(_, status)| status)));
        let may_change = may_run("onError")
            || self.policies.iter().any(|line| line.is_a("returnResponse", "onError"));
        let caveat =
            if may_change && statuses.len() > 1 { ", unless onError changes that" } else { "" };
        statuses.join(", or ") + caveat
    }

    pub(super) fn rows(&self) -> impl Iterator<Item = (&'static str, Option<String>)> {
        let note = self.ending.as_ref().and(self.request.as_ref());
        let note = note.map(|_| "Nothing is sent. But for that answer, this would be:".into());
        let policies = self.policies.iter().map(|line| ("Policy", Some(line.to_string())));
        (policies.chain(self.on_error.iter().flat_map(ErrorResponse::rows)))
            .chain([("Note", self.body_note.clone()), ("Note", note)])
            .chain(self.authz.iter().flat_map(Instructions::rows))
            .chain(self.forwarding.rows())
            .chain([("Backend", self.backend.clone())])
            .chain(self.request.iter().flat_map(BackendRequest::rows))
    }
}

impl std::fmt::Display for Ending {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{} ({})", self.status, self.reason)
    }
}
