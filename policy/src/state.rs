//! The one state that lasts for a whole call.

use std::cell::{Cell, OnceCell};
use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};

use bytes::Bytes;
use http::HeaderMap;
use http::header::HOST;
use keygate_body::Room;
use keygate_core::Parameter;
use keygate_expression::{Budget, EvaluationError, Piece, Value};
use keygate_llm::{Endpoint, Reader, Request, Tokens};
use smol_str::SmolStr;

use crate::cache_key::CacheKey;
use crate::cache_rule::{Bypass, CacheRule, CallerCredential};
use crate::charge::Charge;
use crate::debt::Debts;
use crate::facts::Facts;
use crate::message::{Message, PolicyRequest, PolicyResponse, Side};
use crate::obstacle::Obstacle;
use crate::stop::Stop;
use crate::variables::CallVariables;

/// Runs a policy's step again.
pub(crate) type Rerun = Box<dyn Fn(&mut CallState) -> Result<(), Stop> + Send>;

#[non_exhaustive]
pub struct CallState {
    pub facts: Facts,
    pub request: PolicyRequest,
    /// The backend's response during `outbound`, and the gateway's own during `onError`.
    pub response: Option<PolicyResponse>,
    /// The limits that the call has met, and that have not been counted yet.
    pub charges: Vec<Charge>,
    /// From `setLogField`. Whoever logs them has to mask keys first.
    pub log_fields: BTreeMap<SmolStr, serde_json::Value>,
    /// Why a cost has failed on the response.
    pub cost_failure: Option<String>,
    /// The kind of the policy that has stopped the call, or `""`.
    pub stopped_by: &'static str,
    /// From the last `cache` policy that has run.
    pub cache: Option<Arc<CacheRule>>,
    /// What the call's bodies may take. Whoever runs policies that read one sets this first.
    pub room: Room,
    /// Why the running policy could not have a body.
    pub(crate) obstacle: Cell<Option<(Side, Obstacle)>>,
    /// The running policy is a Product's, from another namespace than the Api's.
    pub(crate) is_in_foreign_product: bool,
    pub(crate) debts: Debts,
    /// If a cost reads it.
    pub(crate) backends_response: Option<Box<Message>>,
    /// Those that the call has met, each with the body and the endpoint that it has reserved for.
    pub(crate) token_limits: Vec<(Rerun, Option<Bytes>, Endpoint)>,
    pub(crate) sent_to_llm: Option<Box<Request>>,
    pub(crate) token_reader: Option<Arc<Mutex<Reader>>>,
    /// What a cost reads as `tokens`.
    pub(crate) final_tokens: Option<Box<Tokens>>,
    pub(crate) credentials: Vec<CallerCredential>,
    pub(crate) error: Option<CallError>,
    pub(crate) variables: CallVariables,
    pub(crate) budget: Budget,
    /// The query before any policy ran, if the operation takes parameters from it.
    first_query: Option<String>,
    pub(crate) params: OnceCell<Value>,
}

/// What `onError` policies read as `error`. All of it may be shown to the caller.
pub struct CallError {
    pub reason: &'static str,
    pub message: String,
    pub section: &'static str,
    pub policy: &'static str,
}

impl CallState {
    /// The caller has already removed from `headers` and `query` whatever policies may not see.
    pub fn new(facts: Facts, headers: HeaderMap, query: Option<String>) -> Self {
        let has_query_fields = facts.template().is_some_and(|template| template.has_query());
        let first_query = query.as_ref().filter(|_| has_query_fields).cloned();
        let mut request = PolicyRequest { query, ..PolicyRequest::default() };
        request.message.headers = headers;
        request.message.headers.insert(HOST, facts.host.clone());
        Self {
            facts,
            request,
            response: None,
            charges: Vec::new(),
            log_fields: BTreeMap::new(),
            cost_failure: None,
            stopped_by: "",
            cache: None,
            room: Room::uncounted(0),
            obstacle: Cell::new(None),
            is_in_foreign_product: false,
            debts: Debts::default(),
            backends_response: None,
            token_limits: Vec::new(),
            sent_to_llm: None,
            token_reader: None,
            final_tokens: None,
            credentials: Vec::new(),
            error: None,
            variables: CallVariables::default(),
            budget: Budget::default(),
            first_query,
            params: OnceCell::new(),
        }
    }

    /// Whether anything of it is needed at the call's end.
    pub fn is_needed_at_end(&self) -> bool {
        !self.debts.0.is_empty() || self.sent_to_llm.is_some()
    }

    /// For a call that may be cached, before any policy runs.
    pub fn note_caller_credentials(&mut self) {
        self.credentials.extend(CallerCredential::all_in(&self.request.message.headers));
    }

    /// The call's entry under `rule`. `url` has the path, and the caller's scheme and host.
    pub fn cache_key(&self, rule: &CacheRule, url: &[&[u8]]) -> Result<CacheKey, Bypass> {
        rule.key(&self.facts, &self.request, &self.credentials, url)
    }

    /// Prepares for the `onError` policies. They get a budget of their own, since the error may be
    /// that the call has spent its budget.
    pub fn begin_on_error(&mut self, error: CallError, response: PolicyResponse) {
        (self.error, self.response, self.budget) = (Some(error), Some(response), Budget::default());
    }

    /// The message that policies change at present: the response once there is one.
    pub(crate) fn message(&mut self) -> &mut Message {
        match &mut self.response {
            Some(response) => &mut response.message,
            None => &mut self.request.message,
        }
    }

    /// `pieces` are what a text was joined from.
    pub(crate) fn set_variable(
        &mut self,
        name: &SmolStr,
        value: Value,
        pieces: Option<Vec<Piece>>,
    ) -> Result<(), EvaluationError> {
        value.check_depth(&self.budget)?;
        let hold = self.hold(value.bytes() * (1 + usize::from(pieces.is_some())))?;
        self.variables.set(name, value, pieces, hold, &self.budget)
    }

    /// The parameters of the operation's `urlTemplate`.
    pub(crate) fn parameters(&self) -> Result<Vec<Parameter<'_>>, EvaluationError> {
        let (rest, query) = (self.facts.rest(), self.first_query.as_deref().unwrap_or_default());
        self.budget.spend((rest.len() + query.len()) / 32)?;
        Ok(self.facts.template().map_or(Vec::new(), |template| template.parameters(rest, query)))
    }
}
