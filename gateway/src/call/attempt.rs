//! Step 3: addressing the request to one backend, sending it, and waiting for the response's head.
//!
//! Until here the request names no backend and has no credentials, so no policy can see them.

use std::borrow::Cow;
use std::pin::pin;
use std::sync::Arc;
use std::time::Instant;

use http::header::{AUTHORIZATION, HOST};
use http::{HeaderValue, Response, Uri};
use keygate_policy::{Needs, PolicyRequest};
use keygate_snapshot::request::is_echoed;
use tokio::time::timeout;

use super::permit::Permit;
use super::request_body::UploadProgress;
use super::state::{Admitted, Call, RequestHead};
use super::{headers, via};
use crate::backend::{BackendBody, Transport};
use crate::body::RequestBody;
use crate::issuers::AccessToken;
use crate::plans::Target;
use crate::refusal::Refusal;

impl Call<'_> {
    pub(super) async fn attempt(
        &mut self,
        head: &mut RequestHead<'_>,
        body: RequestBody,
        admitted: &mut Admitted<'_>,
    ) -> Result<Response<BackendBody>, Refusal> {
        let backend = self.chosen_backend();
        self.address(head, admitted, backend)?;
        let (Target { upstream, token, .. }, plan) = (admitted.target(backend), admitted.plan());
        let RequestHead { request, header_case, .. } = head;
        if let Some(token) = token {
            let header = Box::pin(self.access_token(token, admitted)).await?;
            request.headers_mut().insert(AUTHORIZATION, header);
        }
        let is_grpc = self.grpc.is_some();
        let transport = if matches!(body, RequestBody::WebSocket(_)) {
            headers::upgrade(request.headers_mut());
            Transport::Http1(admitted.additions.lines())
        } else if self.needs_http2(plan, backend) {
            headers::for_http2(request, upstream, is_grpc)?;
            if is_grpc { Transport::Grpc } else { Transport::Http2 }
        } else {
            headers::for_http1(request);
            Transport::Http1(admitted.additions.lines())
        };
        let (body, upload) = UploadProgress::follow(body, &admitted.permit);
        let backends = &self.client.worker.backends;
        let mut sending = pin!(backends.send(upstream, transport, request, header_case, body));

        // The backend's time starts now, however long the earlier steps have waited.
        let started = Instant::now();
        let mut now = started;
        loop {
            let (last_moved, awaits_client) = upload.state();
            let deadline = last_moved.unwrap_or(started) + plan.entry.timeout.duration();
            // A gRPC client may pause between its messages for as long as it likes.
            let has_deadline = !(is_grpc && awaits_client);
            if has_deadline && deadline <= now {
                return Err(if awaits_client {
                    Refusal::UploadTimeout
                } else {
                    Refusal::BackendTimeout
                });
            }
            let recheck = now + Permit::RECHECK;
            let wake = if has_deadline { deadline.min(recheck) } else { recheck };
            match self.client.timer.within(wake, sending.as_mut()).await {
                Some(Ok(response)) => return Ok(response),
                Some(Err(error)) => {
                    admitted.permit.check()?;
                    upload.check()?;
                    tracing::debug!(api = %plan.entry.name, failure = %error, "the backend failed");
                    self.record.explain(&error);
                    return Err(error.into());
                }
                None => admitted.permit.check()?,
            }
            now = Instant::now();
        }
    }

    /// Makes `head` the request for this backend: what policies have made of it, with the backend's
    /// URL, `Host` and fixed credentials.
    fn address(
        &mut self,
        head: &mut RequestHead,
        admitted: &mut Admitted,
        backend: Option<usize>,
    ) -> Result<(), Refusal> {
        let (mut query, mut path, mut has_policy_host) = (admitted.query.take(), None, false);
        if let Some(policies) = &mut self.record.policies {
            let changed = &mut policies.state.request;
            copy_to_head(changed, head, admitted.needs.has(Needs::KEPT_HEADERS));
            has_policy_host = changed.has_policy_host();
            (query, path) = (changed.query.as_deref().map(Cow::Borrowed), changed.path.as_deref());
        }
        let RequestHead { request, header_case, .. } = head;
        let version = request.version();
        via::add(request.headers_mut(), &mut admitted.additions, version, admitted.hops)?;

        let target = admitted.target(backend);
        if !has_policy_host {
            request.headers_mut().insert(HOST, target.upstream.host.clone());
        }
        if let Some(auth) = &target.auth {
            if is_echoed(request.method()) {
                return Err(Refusal::Trace);
            }
            auth.add_headers(request.headers_mut(), |name, written| header_case.set(name, written));
            auth.add_query(&mut query);
        }
        let rest =
            path.unwrap_or_else(|| admitted.plan().entry.forwarded_path(backend, &admitted.path));
        *request.uri_mut() = uri(&target.url.base_path, rest, query.as_deref())?;
        Ok(())
    }

    /// The `Authorization` value for a backend that takes OAuth 2.
    async fn access_token(
        &mut self,
        token: &Arc<AccessToken>,
        admitted: &Admitted<'_>,
    ) -> Result<HeaderValue, Refusal> {
        let (client, longest) = (self.client, admitted.plan().entry.timeout.duration());
        let fetching = pin!(timeout(longest, token.header(&client.worker.backends)));
        let header = admitted.permit.guard(&client.timer, fetching).await?;
        let header =
            header.unwrap_or_else(|_| Err("no token came within the Api's timeout".into()));
        header.inspect_err(|why| self.record.explain(why)).map_err(|_| Refusal::NoBackendToken)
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

fn uri(base_path: &str, rest: &str, query: Option<&str>) -> Result<Uri, Refusal> {
    let rest = if base_path.is_empty() && rest.is_empty() { "/" } else { rest };
    let target = match query {
        Some(query) => [base_path, rest, "?", query].concat(),
        None => [base_path, rest].concat(),
    };
    Uri::try_from(target).map_err(|_| Refusal::UrlTooLong)
}
