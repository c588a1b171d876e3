//! What the `onError` policies make of a refusal.

use http::header::CONTENT_TYPE;
use http::{HeaderValue, StatusCode};
use keygate_policy::{CallError, CallState, PolicyResponse, Section, Stop, status_has_no_body};
use serde::Serialize;

use super::dry_run::{DryRun, Outcome};
use super::masking::header_line;
use super::policy_line::PolicyLine;
use super::scopes::CompiledScopes;

/// Without the headers that the gateway adds, such as those of CORS.
#[derive(Serialize)]
pub(super) struct ErrorResponse {
    pub status: u16,
    headers: Vec<String>,
    /// `None` if it is still the gateway's own.
    body: Option<String>,
}

impl ErrorResponse {
    /// Adds a line for each policy to `lines`. `None` if no policy runs or one fails, so that the
    /// refusal stays as it is.
    pub(super) fn new(
        scopes: &CompiledScopes,
        (mut dry_run, mut call): (DryRun, CallState),
        status: u16,
        error: CallError,
        lines: &mut Vec<PolicyLine>,
    ) -> Option<Self> {
        let mut response = PolicyResponse::default();
        response.status = StatusCode::from_u16(status).ok()?;
        response.message.headers.insert(CONTENT_TYPE, HeaderValue::from_static("application/json"));
        call.begin_on_error(error, response);
        let (mut has_run, mut stop) = (false, None);
        for policy in scopes.chains().policies(Section::OnError) {
            let mut line = PolicyLine::new(scopes, policy);
            if stop.is_none() {
                let outcome = dry_run.run(policy, &mut call);
                let note = match &outcome {
                    Outcome::Stopped(Stop::Failed(why)) => {
                        Some(format!("fails at {why}, so the refusal stays as it is"))
                    }
                    other => other.note(),
                };
                line.reached(outcome.runs(), note);
                (has_run, stop) = (has_run || line.runs == Some(true), outcome.into_stop());
            }
            lines.push(line);
        }
        let (status, headers, body) = match (stop, call.response.filter(|_| has_run)?) {
            (None, PolicyResponse { status, message, .. }) => {
                (status, message.headers, message.body)
            }
            (Some(Stop::Responded(response)), _) => {
                let (head, body) = response.into_parts();
                (head.status, head.headers, Some(body))
            }
            (Some(_), _) => return None,
        };
        let body = if status_has_no_body(status) { Some(Default::default()) } else { body };
        Some(Self {
            status: status.as_u16(),
            headers: headers.iter().map(|(name, value)| header_line(name, value)).collect(),
            body: body.map(|body| String::from_utf8_lossy(&body).into()),
        })
    }

    pub(super) fn rows(&self) -> impl Iterator<Item = (&'static str, Option<String>)> {
        let headers = self.headers.iter().map(|line| ("", Some(line.clone())));
        let body = ("Body", self.body.clone().filter(|body| !body.is_empty()));
        [("Response", Some(self.status.to_string()))].into_iter().chain(headers).chain([body])
    }
}
