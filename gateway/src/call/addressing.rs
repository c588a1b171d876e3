//! Making a request one backend's: its URL, `Host` and credentials. They go on the attempt's own head,
//! so no policy and no other backend can see them.

use std::borrow::Cow;
use std::rc::Rc;
use std::time::Duration;

use http::header::{AUTHORIZATION, HOST};
use http::{Request, Response, StatusCode, Uri};
use keygate_snapshot::request::is_echoed;
use tokio::time::timeout;

use super::headers;
use crate::backend::{Backends, Transport};
use crate::failover::{Failure, Target};
use crate::http1::HeaderCase;
use crate::refusal::Refusal;

/// What follows a backend's base path, and whether a policy has chosen the `Host`.
pub(super) struct Address<'a> {
    pub path: &'a str,
    pub query: Option<&'a str>,
    pub has_policy_host: bool,
}

impl Target {
    pub(super) fn address(
        &self,
        request: &mut Request<()>,
        header_case: &mut HeaderCase,
        Address { path, query, has_policy_host }: Address,
    ) -> Result<(), Refusal> {
        let mut query = query.map(Cow::Borrowed);
        if !has_policy_host {
            request.headers_mut().insert(HOST, self.upstream.host.clone());
        }
        if let Some(auth) = &self.auth {
            if is_echoed(request.method()) {
                return Err(Refusal::Trace);
            }
            auth.add_headers(request.headers_mut(), |name, written| header_case.set(name, written));
            auth.add_query(&mut query);
        }
        *request.uri_mut() = uri(&self.url.base_path, path, query.as_deref())?;
        Ok(())
    }

    /// Sets `Authorization`, for a backend that takes OAuth 2.
    pub(super) async fn add_access_token(
        &self,
        request: &mut Request<()>,
        backends: &Rc<Backends>,
        longest: Duration,
    ) -> Result<(), Failure> {
        let Some(token) = &self.token else { return Ok(()) };
        let header = timeout(longest, token.header(backends)).await;
        let header = header.unwrap_or_else(|_| Err("no token came within the timeout".into()));
        let header = header.map_err(|why| Failure {
            cause: Some(why.to_string()),
            ..Refusal::NoBackendToken.into()
        })?;
        request.headers_mut().insert(AUTHORIZATION, header);
        Ok(())
    }

    /// Gives the request the form of the backend's protocol. `added` are lines for HTTP/1.1.
    pub(super) fn transport<'a>(
        &self,
        request: &mut Request<()>,
        added: &'a [u8],
        is_grpc: bool,
    ) -> Result<Transport<'a>, Refusal> {
        if !self.is_http2 && !is_grpc {
            headers::for_http1(request);
            return Ok(Transport::Http1(added));
        }
        headers::for_http2(request, &self.upstream, is_grpc)?;
        Ok(if is_grpc { Transport::Grpc } else { Transport::Http2 })
    }

    /// Removes the credentials from the response's headers, and doubts a token that was refused.
    pub(super) fn received<B>(&self, response: &mut Response<B>, backends: &Rc<Backends>) {
        self.auth.iter().for_each(|auth| auth.clean_response(response.headers_mut()));
        if let Some(token) = &self.token
            && response.status() == StatusCode::UNAUTHORIZED
        {
            token.refresh_after_401(backends);
        }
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
