//! A call to an Api that has `llm`: what it may use, and what it has used.

use std::sync::{Arc, Mutex, PoisonError};

use http::header::{ACCEPT_ENCODING, CONTENT_LENGTH};
use http::{HeaderValue, Method, StatusCode};
use keygate_body::{Change, Document, Edit, Pointer, edit};
use keygate_expression::{EvaluationError, TokenField, Value};
use keygate_llm::{Endpoint, Llm, Reader, Request, Tokens};

use crate::message::Side;
use crate::obstacle::Obstacle;
use crate::services::Services;
use crate::settle::Progress;
use crate::state::{CallState, Rerun};
use crate::stop::{PolicyRefusal, Stop};

const READING: [Method; 4] = [Method::GET, Method::HEAD, Method::OPTIONS, Method::DELETE];

impl CallState {
    pub(crate) fn llm(&self) -> Option<Llm> {
        self.facts.api.as_ref()?.llm
    }

    fn endpoint(&self) -> Endpoint {
        let (request, message) = (&self.request, &self.request.message);
        let is_empty = message.body.as_ref().map_or(message.has_no_body, |body| body.is_empty());
        let only_reads =
            is_empty && READING.contains(request.method.as_ref().unwrap_or(&self.facts.method));
        match message.is_tunnel {
            true => Endpoint::Deferred,
            false => Endpoint::of(request.path.as_deref().unwrap_or(self.facts.rest()), only_reads),
        }
    }

    /// `None` if the request has no body, or if that tells nothing of its cost.
    fn llm_document(&self, endpoint: Endpoint) -> Result<Option<&Arc<Document>>, Obstacle> {
        match endpoint {
            Endpoint::Free | Endpoint::Deferred => Ok(None),
            _ => self.document(Side::Request),
        }
    }

    /// As the request stands now.
    fn llm_request(&self, llm: Llm) -> Result<Request, Obstacle> {
        let endpoint = self.endpoint();
        Ok(match self.llm_document(endpoint)? {
            Some(document) => Request::read(llm, endpoint, document.root())?,
            None => Request::unread(llm, endpoint),
        })
    }

    /// For a token limit. `None` if the call is free.
    pub(crate) fn most_tokens(&self) -> Result<Option<u64>, Stop> {
        let Some(llm) = self.llm() else { return Ok(None) };
        let request = self.llm_request(llm).map_err(|why| self.blocked(Side::Request, why))?;
        match request.endpoint {
            Endpoint::Free => Ok(None),
            Endpoint::Deferred => {
                let message = "This call's tokens cannot be counted, so it is not allowed under a token limit. \
                               Send no batch, background response or WebSocket.";
                Err(PolicyRefusal::new(StatusCode::BAD_REQUEST, "tokens_uncountable", message)
                    .into())
            }
            _ => Ok(Some(request.most.total)),
        }
    }

    pub(crate) fn note_token_limit(&mut self, again: Rerun) {
        if self.llm().is_some() {
            let (message, endpoint) = (&self.request.message, self.endpoint());
            self.token_limits.push((again, message.body.clone(), endpoint));
        }
    }

    /// After the inbound policies: has the request ask for usage, and under a token limit caps its output.
    pub(crate) async fn finish_llm_request(&mut self, services: &dyn Services) -> Result<(), Stop> {
        let Some(llm) = self.llm() else { return Ok(()) };
        let (limits, message) = (std::mem::take(&mut self.token_limits), &self.request.message);
        let length =
            message.headers.get(CONTENT_LENGTH).and_then(|n| n.to_str().ok()?.parse().ok());
        let may_be_json = length.is_none_or(|length: usize| length <= self.room.limit)
            && !message.type_has("multipart/");
        if (may_be_json || !limits.is_empty())
            && matches!(self.llm_document(self.endpoint()), Err(Obstacle::Unread))
        {
            self.receive(services).await?;
        }
        // A later policy may have made the request dearer.
        for (again, body, endpoint) in &limits {
            if (body, *endpoint) != (&self.request.message.body, self.endpoint()) {
                again(self).map_err(|stop| match stop {
                    Stop::Failed(why) => self.failure(why, self.obstacle.take()),
                    other => other,
                })?;
            }
        }
        self.token_limits.clear();
        let request = self
            .llm_request(llm)
            .and_then(|own| self.write_controls(&own, !limits.is_empty()).map(|()| own));
        self.sent_to_llm = Some(Box::new(match request {
            Ok(request) => request,
            Err(obstacle) if !limits.is_empty() => return Err(obstacle.into_stop(Side::Request)),
            Err(_) => Request::unread(llm, self.endpoint()),
        }));
        self.request.message.headers.insert(ACCEPT_ENCODING, HeaderValue::from_static("identity"));
        Ok(())
    }

    fn write_controls(&mut self, request: &Request, is_limited: bool) -> Result<(), Obstacle> {
        let (pointers, cap) = &request.missing_caps;
        let caps = pointers
            .iter()
            .filter(|_| is_limited)
            .map(|pointer| (pointer.as_str(), cap.to_string()));
        let values = caps
            .chain(request.lacks_usage.then(|| ("/stream_options/include_usage", "true".into())));
        let values = Vec::from_iter(
            values.filter_map(|(pointer, value)| Some((pointer.parse::<Pointer>().ok()?, value))),
        );
        let edits =
            Vec::from_iter(values.iter().map(|(pointer, value)| Edit {
                pointer,
                change: Change::Set(value.clone().into()),
            }));
        if !edits.is_empty()
            && let Some(document) = self.document(Side::Request)?
        {
            let edited = edit(document, &edits, &self.room)?;
            self.request.message.set_text(edited);
        }
        Ok(())
    }

    /// The reader that the backend's body has to pass, and whether it leaves something out. `None` if
    /// a response with this status costs nothing.
    pub fn start_reading_tokens(
        &mut self,
        status: StatusCode,
    ) -> Option<(Arc<Mutex<Reader>>, bool)> {
        let request = self
            .sent_to_llm
            .as_ref()
            .filter(|own| !matches!(own.endpoint, Endpoint::Free | Endpoint::Deferred))?;
        let reader =
            status.is_success().then(|| Arc::new(Mutex::new(Reader::new(request.lacks_usage))))?;
        Some((self.token_reader.insert(reader).clone(), request.lacks_usage))
    }

    /// `None` if the caller has left before a response that does not stream had all come.
    pub(crate) fn used_tokens(&self, progress: Progress) -> Option<Tokens> {
        let Some(Request { most, is_stream, .. }) = self.sent_to_llm.as_deref() else {
            return Some(Tokens::default());
        };
        let read = |reader: &Mutex<Reader>| {
            reader.lock().unwrap_or_else(PoisonError::into_inner).tokens(most, *is_stream)
        };
        match self.token_reader.as_deref() {
            Some(reader) => {
                read(reader).or_else(|| progress.has_backend_failed.then(Tokens::default))
            }
            None if progress.status.is_some() || !progress.is_forwarded => Some(Tokens::default()),
            None => is_stream.then(|| most.without_output()),
        }
    }

    /// For the log and the metrics, at the call's end. `None` if it has used none.
    pub fn tokens_to_report(&self, progress: Progress) -> Option<Tokens> {
        let most = &self.sent_to_llm.as_ref()?.most;
        Some(self.used_tokens(progress).unwrap_or_else(|| most.clone()))
            .filter(|own| *own != Tokens::default())
    }

    /// What the request has asked of a language model.
    pub fn sent_to_llm(&self) -> Option<&Request> {
        self.sent_to_llm.as_deref()
    }

    /// In `inbound`, the most that the request may use. In `outbound`, what a response that does not
    /// stream reports.
    pub(crate) fn token_value(&self, field: TokenField) -> Result<Value, EvaluationError> {
        let tokens = match (&self.final_tokens, self.llm(), &self.response) {
            (Some(tokens), ..) => Tokens::clone(tokens),
            (_, Some(llm), None) => {
                self.budget
                    .spend(self.request.message.body.as_ref().map_or(0, |body| body.len() / 16))?;
                self.llm_request(llm).map_err(|why| self.blocked(Side::Request, why))?.most
            }
            (_, _, response) => {
                let is_read = self.token_reader.is_none() || self.error.is_some();
                if !is_read && matches!(self.decompressed(Side::Response), Err(Obstacle::Unread)) {
                    return Err(self.blocked(Side::Response, Obstacle::Unread));
                }
                let status = response.as_ref().map(|own| own.status);
                let so_far = self.used_tokens(Progress { status, ..Progress::default() });
                so_far
                    .or_else(|| Some(self.sent_to_llm.as_ref()?.most.without_output()))
                    .unwrap_or_default()
            }
        };
        Ok(match field {
            TokenField::Input => Value::Int(tokens.input.cast_signed()),
            TokenField::Output => Value::Int(tokens.output.cast_signed()),
            TokenField::Cached => Value::Int(tokens.cached.cast_signed()),
            TokenField::Total => Value::Int(tokens.total.cast_signed()),
            TokenField::Model => Value::text(&tokens.model, &self.budget)?,
            TokenField::Estimated => Value::Bool(tokens.estimated),
        })
    }
}
