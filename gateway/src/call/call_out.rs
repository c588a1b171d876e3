//! The requests of `sendRequest`. Each goes through its backend's pool as a call does, and its response
//! is read whole.

use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;
use http::header::{CONTENT_LENGTH, HOST, USER_AGENT};
use http::{HeaderMap, HeaderValue, Request, Response, StatusCode, Version};
use http_body_util::BodyExt;
use keygate_policy::{CallOut, CallOutError, CallOutResult};
use tokio::time::timeout;

use super::additions::Additions;
use super::addressing::Address;
use super::spans::ClientSpan;
use super::via;
use crate::backend::{BackendBody, BackendError};
use crate::body::RequestBody;
use crate::cache::{Found, Head, RequestHeaders};
use crate::failover::{AttemptResult, Attempts, Failure, Target};
use crate::http1::HeaderCase;
use crate::memory::{self, KeptBytes, Priority};
use crate::plans::ApiPlan;
use crate::refusal::Refusal;
use crate::telemetry::{CallOutOutcome, SpanContext};
use crate::worker::Worker;

/// For each Api.
const MAX_IN_BACKGROUND: usize = 256;

/// Sends the call-outs of one call.
#[derive(Clone)]
pub(super) struct CallOuts {
    pub worker: Rc<Worker>,
    pub api: Arc<ApiPlan>,
    /// How many keygates the call has passed, so that a call-out to the gateway itself cannot loop.
    pub hops: usize,
    /// The call's, if it is sampled.
    pub span: Option<SpanContext>,
}

impl CallOuts {
    pub(super) async fn send(&self, request: CallOut) -> CallOutResult {
        let cache = self.api.forwarding.as_ref().and_then(|own| own.cache.as_ref());
        let cache = cache.filter(|cache| cache.body_limit() > 0);
        let mut fill = None;
        if let Some((cache, entry)) = cache.zip(request.cache) {
            match cache.look_up(entry, RequestHeaders { map: &HeaderMap::new(), added: &[] }).await
            {
                Found::Miss(own) => fill = Some((own, cache.body_limit())),
                Found::Hit { stored, .. } => {
                    self.api.metrics.count_call_out(CallOutOutcome::Cached);
                    let mut response = Response::new(stored.body.clone());
                    response.headers_mut().clone_from(&stored.head.headers);
                    return Ok(response);
                }
            }
        }
        let response = self.send_and_count(&request).await;
        if let (Some((fill, _)), Err(CallOutError::TimedOut)) = (&mut fill, &response) {
            fill.mark_unstorable();
        }
        let response = response?;
        if let Some((mut fill, limit)) = fill {
            let (status, body) = (response.status(), response.body().as_slice());
            if status == StatusCode::OK && body.len() <= limit {
                fill.store(Head::new(response.headers(), HeaderCase::default(), None), body);
            } else if !status.is_server_error() {
                fill.mark_unstorable();
            }
        }
        Ok(response.map(Bytes::from_owner))
    }

    pub(super) fn send_in_background(self, request: CallOut) {
        let CallOut { message, path, .. } = &request;
        let head: usize = message.headers.values().map(HeaderValue::len).sum();
        let bytes = memory::CALL + path.len() + head + message.body.as_ref().map_or(0, Bytes::len);
        let memory = self.worker.shared.current.metrics.memory.reserve(bytes, Priority::Optional);
        let add_one = |under_way: usize| (under_way < MAX_IN_BACKGROUND).then_some(under_way + 1);
        let under_way = &self.api.metrics.background_call_outs;
        if memory.is_none() || under_way.try_update(Relaxed, Relaxed, add_one).is_err() {
            return self.api.metrics.count_call_out(CallOutOutcome::Dropped);
        }
        tokio::task::spawn_local(async move {
            self.send_and_count(&request).await.ok();
            self.api.metrics.background_call_outs.fetch_sub(1, Relaxed);
            drop(memory);
        });
    }

    async fn send_and_count(&self, request: &CallOut) -> Result<Response<KeptBytes>, CallOutError> {
        let result = self.attempt_until_done(request).await;
        let outcome =
            if result.is_ok() { CallOutOutcome::Answered } else { CallOutOutcome::Failed };
        self.api.metrics.count_call_out(outcome);
        result.map_err(|Failure { refusal, cause, .. }| {
            let cause = cause.unwrap_or_else(|| refusal.reason().into());
            tracing::debug!(api = %self.api.entry.name, failure = cause, "a call-out failed");
            match refusal {
                Refusal::BackendTimeout => CallOutError::TimedOut,
                _ => CallOutError::Failed(cause),
            }
        })
    }

    async fn attempt_until_done(&self, request: &CallOut) -> AttemptResult<KeptBytes> {
        let ApiPlan { entry, metrics, forwarding, .. } = &*self.api;
        let pool = forwarding.as_ref().ok_or(Refusal::NotReady)?.pool(Some(request.backend));
        let body = request.message.body.clone().unwrap_or_default().into();
        let memory = self.worker.shared.current.metrics.memory;
        let mut attempts = Attempts::new(pool, (entry, metrics), &request.method, body, memory);
        loop {
            let (target, body) = attempts.begin()?;
            let (call, earlier) = ((&request.method, None), attempts.made() - 1);
            let span =
                self.span.map(|own| ClientSpan::start((&self.worker, own), target, call, earlier));
            let attempt = self.attempt(target, request, body, span.as_deref());
            let result = timeout(request.timeout, attempt).await;
            let result = result.unwrap_or_else(|_| Err(Refusal::BackendTimeout.into()));
            span.into_iter().for_each(|span| span.end(&result));
            let Some(pause) = attempts.end(&result) else { return result };
            drop(result);
            tokio::time::sleep(pause).await;
        }
    }

    async fn attempt(
        &self,
        target: &Target,
        CallOut { method, path, query, message, timeout, .. }: &CallOut,
        body: RequestBody,
        span: Option<&ClientSpan>,
    ) -> AttemptResult<KeptBytes> {
        let (request, header_case) = (&mut Request::new(()), &mut HeaderCase::default());
        (*request.method_mut(), *request.headers_mut()) = (method.clone(), message.headers.clone());
        message.header_case.iter().for_each(|(name, written)| header_case.set(name, written));
        let headers = request.headers_mut();
        if !message.has_policy_header(&USER_AGENT) {
            headers.insert(USER_AGENT, HeaderValue::from_static("keygate"));
        }
        headers.extend(message.body.as_ref().map(|body| (CONTENT_LENGTH, body.len().into())));
        span.into_iter().for_each(|span| span.propagate(headers));
        let additions = &mut Additions::new(headers, true);
        via::add(headers, additions, Version::HTTP_11, self.hops).map_err(Refusal::from)?;

        let (backends, has_policy_host) = (&self.worker.backends, message.has_policy_header(&HOST));
        let address = Address { path, query: query.as_deref(), has_policy_host };
        target.address(request, header_case, address)?;
        target.add_access_token(request, backends, *timeout).await?;
        let transport = target.transport(request, &[], false)?;
        let sending = backends.send(&target.upstream, transport, request, header_case, body);
        let mut response = sending.await?;
        target.received(&mut response, backends);
        let (head, body) = response.into_parts();
        Ok(Response::from_parts(head, self.read(body).await?))
    }

    async fn read(&self, mut body: BackendBody) -> Result<KeptBytes, Failure> {
        let memory = self.worker.shared.current.metrics.memory;
        let mut whole = KeptBytes::new(self.api.entry.body_limit(), memory);
        while let Some(frame) = body.frame().await {
            let data = frame.map_err(|_| BackendError::NoResponse)?.into_data().unwrap_or_default();
            if whole.exceeds_limit_with(&data) {
                let cause = Some("its response is larger than the Api's maxBodyBytes".into());
                return Err(Failure { cause, ..Refusal::Backend("backend_error").into() });
            }
            if !whole.push(&data, Priority::Connection) {
                return Err(Refusal::MemoryFull.into());
            }
        }
        Ok(whole)
    }
}
