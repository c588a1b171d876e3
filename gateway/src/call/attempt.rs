//! Step 3: sending the request to a backend, and again to another if need be, until a response's head
//! has come.

use std::pin::pin;
use std::rc::Rc;
use std::time::Instant;

use http::{Request, Response};
use keygate_policy::{Needs, PolicyRequest};

use super::addressing::Address;
use super::permit::Permit;
use super::request_body::UploadProgress;
use super::spans::ClientSpan;
use super::state::{Admitted, Call, RequestHead};
use super::{headers, via};
use crate::backend::{BackendBody, Backends, Transport};
use crate::body::RequestBody;
use crate::failover::{AttemptResult, Attempts, Failure, Target};
use crate::http1::{HeaderCase, header_map_cache};
use crate::refusal::Refusal;

impl Call<'_> {
    /// Makes `head` what the policies have made of the request.
    pub(super) fn finish_head(
        &mut self,
        head: &mut RequestHead,
        admitted: &mut Admitted,
    ) -> Result<(), Refusal> {
        if let Some(policies) = &mut self.record.policies {
            let keeps_headers = admitted.needs.has(Needs::KEPT_HEADERS);
            copy_to_head(&mut policies.state.request, head, keeps_headers);
        }
        let version = head.request.version();
        Ok(via::add(head.request.headers_mut(), &mut admitted.additions, version, admitted.hops)?)
    }

    /// After [`finish_head`](Self::finish_head).
    pub(super) async fn forward(
        &mut self,
        head: &mut RequestHead<'_>,
        body: RequestBody,
        admitted: &Admitted<'_>,
    ) -> Result<Response<BackendBody>, Refusal> {
        self.record.policies.iter_mut().for_each(|own| own.progress.is_forwarded = true);
        let result = match admitted.forwarding().pool(self.chosen_backend()).plain() {
            Some(target) => {
                self.record.report.sent_to(&target.name, None);
                let span = self.start_span(target, head.request, admitted, 0);
                let result =
                    self.attempt(target, head.request, head.header_case, body, admitted).await;
                span.into_iter().for_each(|span| span.end(&result));
                result
            }
            None => Box::pin(self.attempt_until_done(head, body, admitted)).await,
        };
        result.map_err(|failure| {
            if let Some(cause) = failure.cause {
                tracing::debug!(api = %admitted.plan().entry.name, failure = cause, "the backend failed");
                self.record.report.explain(&cause);
            }
            failure.refusal
        })
    }

    async fn attempt_until_done(
        &mut self,
        head: &mut RequestHead<'_>,
        body: RequestBody,
        admitted: &Admitted<'_>,
    ) -> AttemptResult<BackendBody> {
        let (plan, permit) = (admitted.plan(), &admitted.permit);
        let pool = admitted.forwarding().pool(self.chosen_backend());
        let (api, memory) = ((&*plan.entry, &*plan.metrics), self.record.memory());
        let is_websocket = matches!(body, RequestBody::WebSocket(_));
        let mut attempts = Attempts::new(pool, api, head.request.method(), body, memory);
        let mut last = None;
        let result = async {
            loop {
                let (target, body) = attempts.begin()?;
                let (mut request, mut header_case) =
                    (head.request.clone(), head.header_case.clone());
                last = Some(target);
                let span = self.start_span(target, &mut request, admitted, attempts.made() - 1);
                let mut result =
                    self.attempt(target, &mut request, &mut header_case, body, admitted).await;
                span.into_iter().for_each(|span| span.end(&result));
                if let Err(failure) = &mut result {
                    let is_foreign =
                        if target.is_http2 { is_websocket } else { self.grpc.is_some() };
                    failure.is_unfair = is_foreign && !failure.is_unreachable();
                }
                let pause = attempts.end(&result);
                permit.check()?;
                let Some(pause) = pause else {
                    *head.header_case = header_case;
                    return result;
                };
                result.into_iter().for_each(|response| response.into_body().discard());
                if !pause.is_zero() {
                    permit.guard(&self.client.timer, pin!(tokio::time::sleep(pause))).await?;
                }
            }
        };
        let mut result = result.await;
        match (attempts.obstacle, &mut result) {
            (Some(obstacle), Ok(_)) => self.record.report.explain(&obstacle),
            (Some(obstacle), Err(Failure { cause, .. })) => {
                *cause =
                    Some(cause.take().map_or(obstacle.into(), |own| format!("{own}; {obstacle}")));
            }
            (None, _) => {}
        }
        header_map_cache::give(head.request.headers_mut());
        if let Some(target) = last {
            self.record.report.sent_to(&target.name, Some(attempts.made()));
            self.set_backend(target.position);
        }
        result
    }

    /// `header_case` is the request's on entry, and the response's on return.
    async fn attempt(
        &self,
        target: &Target,
        request: &mut Request<()>,
        header_case: &mut HeaderCase,
        body: RequestBody,
        admitted: &Admitted<'_>,
    ) -> AttemptResult<BackendBody> {
        target.address(request, header_case, self.address(target, admitted))?;
        if target.token.is_some() {
            let longest = admitted.plan().entry.timeout.duration();
            let mut adding = Box::pin(target.add_access_token(request, self.backends(), longest));
            admitted.permit.guard(&self.client.timer, adding.as_mut()).await??;
        }
        let transport = if matches!(body, RequestBody::WebSocket(_)) {
            headers::upgrade(request.headers_mut());
            Transport::Http1(admitted.additions.lines())
        } else {
            target.transport(request, admitted.additions.lines(), self.grpc.is_some())?
        };
        let (body, upload) = UploadProgress::follow(body, &admitted.permit);
        let mut sending =
            pin!(self.backends().send(&target.upstream, transport, request, header_case, body));

        // The backend's time starts now, however long the earlier steps have waited.
        let started = Instant::now();
        let mut now = started;
        loop {
            let (last_moved, awaits_client) = upload.state();
            let deadline = last_moved.unwrap_or(started) + admitted.plan().entry.timeout.duration();
            // A gRPC client may pause between its messages for as long as it likes.
            let has_deadline = !(self.grpc.is_some() && awaits_client);
            if has_deadline && deadline <= now {
                let late =
                    if awaits_client { Refusal::UploadTimeout } else { Refusal::BackendTimeout };
                return Err(late.into());
            }
            let recheck = now + Permit::RECHECK;
            let wake = if has_deadline { deadline.min(recheck) } else { recheck };
            match self.client.timer.within(wake, sending.as_mut()).await {
                Some(Ok(mut response)) => {
                    target.received(&mut response, self.backends());
                    return Ok(response);
                }
                Some(Err(error)) => {
                    admitted.permit.check()?;
                    upload.check()?;
                    return Err(error.into());
                }
                None => admitted.permit.check()?,
            }
            now = Instant::now();
        }
    }

    /// `None` if the call is not sampled. `earlier` counts the attempts before this one.
    fn start_span(
        &self,
        target: &Target,
        request: &mut Request<()>,
        admitted: &Admitted,
        earlier: u8,
    ) -> Option<Box<ClientSpan>> {
        let parent = (&self.client.worker, self.record.report.span()?);
        let is_rewritten = self.record.policies.iter().any(|own| own.state.request.path.is_some());
        let path = (!is_rewritten).then(|| self.address(target, admitted).path);
        let span = ClientSpan::start(parent, target, (request.method(), path), earlier);
        span.propagate(request.headers_mut());
        Some(span)
    }

    fn backends(&self) -> &Rc<Backends> {
        &self.client.worker.backends
    }

    fn address<'a>(&'a self, target: &Target, admitted: &'a Admitted) -> Address<'a> {
        let forwarded = || admitted.plan().entry.forwarded_path(target.position, &admitted.path);
        match self.record.policies.as_ref().map(|policies| &policies.state.request) {
            Some(changed) => Address {
                path: changed.path.as_deref().unwrap_or_else(forwarded),
                query: changed.query.as_deref(),
                has_policy_host: changed.has_policy_host(),
            },
            None => Address {
                path: forwarded(),
                query: admitted.query.as_deref(),
                has_policy_host: false,
            },
        }
    }
}

/// The headers are moved, unless later policies read them.
fn copy_to_head(changed: &mut PolicyRequest, head: &mut RequestHead, keeps_headers: bool) {
    let message = &mut changed.message;
    *head.request.headers_mut() = match keeps_headers {
        true => message.headers.clone(),
        false => std::mem::take(&mut message.headers),
    };
    message.header_case.iter().for_each(|(name, written)| head.header_case.set(name, written));
    if let Some(method) = &changed.method {
        *head.request.method_mut() = method.clone();
    }
}
