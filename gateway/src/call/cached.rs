//! Step 3 for a call that has met a `cache` policy: the response comes from the cache, or goes into it.

use std::pin::pin;
use std::time::Duration;

use http::header::{AGE, AUTHORIZATION, CONTENT_LENGTH, IF_MODIFIED_SINCE, IF_NONE_MATCH, REFERER};
use http::{HeaderMap, HeaderName, HeaderValue, Method, Response, StatusCode};
use http_body::Body;
use keygate_core::query;
use keygate_policy::{Bypass, CacheKey};

use super::state::{Admitted, Call, RequestHead};
use crate::backend::BackendBody;
use crate::body::RequestBody;
use crate::cache::{Fill, Filling, Found, Head, RequestHeaders, is_not_modified, is_storable};
use crate::http1::header_map_cache;
use crate::memory::KeptBytes;
use crate::refusal::Refusal;
use crate::telemetry::CacheResult;

static CACHE_STATUS: HeaderName = HeaderName::from_static("cache-status");

type Forwarded = Result<Response<BackendBody>, Refusal>;

impl Call<'_> {
    pub(super) async fn forward_through_cache(
        &mut self,
        head: &mut RequestHead<'_>,
        body: RequestBody,
        admitted: &mut Admitted<'_>,
    ) -> Forwarded {
        let entry = self.cache_entry(admitted, &body);
        self.finish_head(head, admitted)?;
        let (cache, entry) = match admitted.forwarding().cache.as_ref().zip(entry) {
            Some((cache, Ok(entry))) if cache.body_limit() > 0 => (cache, entry),
            None => return Box::pin(self.forward(head, body, admitted)).await,
            Some((_, entry)) => {
                self.record.met_cache(CacheResult::Bypass);
                let mut response = Box::pin(self.forward(head, body, admitted)).await?;
                add_status(
                    &mut response,
                    match entry {
                        Err(Bypass::Method) => "keygate; fwd=method",
                        _ => "keygate; fwd=bypass",
                    },
                );
                return Ok(response);
            }
        };
        let is_head = head.request.method() == Method::HEAD;
        let headers =
            RequestHeaders { map: head.request.headers(), added: admitted.additions.lines() };
        let found =
            admitted.permit.guard(&self.client.timer, pin!(cache.look_up(entry, headers))).await?;
        let response = match found {
            Found::Hit { stored, age, has_waited } => {
                let (result, status) = match has_waited {
                    true => (CacheResult::Collapsed, "keygate; fwd=miss; collapsed"),
                    false => (CacheResult::Hit, "keygate; hit"),
                };
                self.record.met_cache(result);
                self.set_backend(stored.head.backend);
                head.header_case.clone_from(&stored.head.header_case);
                let mut response = stored.to_response(age);
                add_status(&mut response, status);
                response
            }
            Found::Miss(fill) => {
                self.record.met_cache(CacheResult::Miss);
                Box::pin(self.fill_cache(head, fill, cache.body_limit(), admitted)).await?
            }
        };
        let response = as_asked(response, head.request.headers(), is_head);
        header_map_cache::give(head.request.headers_mut());
        Ok(response)
    }

    /// The call's key and how long its entry lasts. `None` if no `cache` policy has run.
    fn cache_entry(
        &self,
        admitted: &Admitted,
        body: &RequestBody,
    ) -> Option<Result<(CacheKey, Duration), Bypass>> {
        let state = &self.record.policies.as_ref()?.state;
        let (rule, origin) = (state.cache.as_ref()?, &admitted.origin);
        // A backend may get repeated slashes, and build links from `X-Forwarded-*`.
        let path = state.request.path.as_deref().unwrap_or(admitted.path.with_repeated_slashes());
        let is_rewritten = [state.request.path.is_some().into()];
        let url =
            [&is_rewritten, path.as_bytes(), origin.scheme.as_bytes(), origin.host.as_bytes()];
        Some(match state.cache_key(rule, &url) {
            Ok(_) if !matches!(body, RequestBody::Empty) => Err(Bypass::Request),
            key => key.map(|key| (key, rule.duration)),
        })
    }

    /// Fetches the whole response, whatever the caller has asked for. `head` keeps the caller's headers.
    async fn fill_cache(
        &mut self,
        head: &mut RequestHead<'_>,
        mut fill: Fill,
        limit: usize,
        admitted: &Admitted<'_>,
    ) -> Forwarded {
        let asked = head.request.headers().clone();
        *head.request.method_mut() = Method::GET;
        for name in [IF_NONE_MATCH, IF_MODIFIED_SINCE] {
            head.request.headers_mut().remove(name);
        }
        self.withhold_key(head.request.headers_mut());
        let forwarded = self.forward(head, RequestBody::Empty, admitted).await;
        if matches!(forwarded, Err(Refusal::BackendTimeout)) {
            // The calls that wait have spent a whole timeout, and are not to queue for another.
            fill.mark_unstorable();
        }
        let mut response = forwarded?;
        *head.request.headers_mut() = asked;

        let request =
            RequestHeaders { map: head.request.headers(), added: admitted.additions.lines() };
        let (limit, mut is_stored) = (limit.min(admitted.plan().entry.body_limit()), false);
        let fits = response.body().size_hint().lower() <= limit as u64;
        if fits && is_storable(&response) && fill.vary(response.headers(), request) {
            let stored =
                Head::new(response.headers(), head.header_case.clone(), self.chosen_backend());
            let ((parts, body), kept) =
                (response.into_parts(), KeptBytes::new(limit, self.record.memory()));
            let mut filling = Filling::new(body, kept, fill, stored);
            is_stored =
                admitted.permit.guard(&self.client.timer, pin!(filling.read_ahead())).await?;
            response = Response::from_parts(parts, BackendBody::new(filling));
            response.headers_mut().entry(AGE).or_insert(0.into());
        } else if !response.status().is_server_error()
            && response.status() != StatusCode::TOO_MANY_REQUESTS
        {
            fill.mark_unstorable();
        }
        admitted.permit.check()?;
        add_status(
            &mut response,
            if is_stored { "keygate; fwd=miss; stored" } else { "keygate; fwd=miss" },
        );
        Ok(response)
    }

    /// A backend may repeat the key, as in a link to the next page, and other calls get this response.
    fn withhold_key(&mut self, headers: &mut HeaderMap) {
        let Some(state) = self.record.policies.as_mut().map(|own| &mut own.state) else { return };
        let (Some(api), request) = (&state.facts.api, &mut state.request) else { return };
        // With no subscription, `Authorization` has some other credential, which the entry varies by.
        let is_key =
            |name: &&HeaderName| state.facts.subscription.is_some() || **name != AUTHORIZATION;
        let own = api.key_header.iter().filter(|name| !request.message.has_policy_header(name));
        own.filter(is_key).for_each(|name| drop(headers.remove(name)));
        query::remove(&mut request.query, &api.key_names.query);
        let has_key = |url: &HeaderValue| {
            let url = String::from_utf8_lossy(url.as_bytes());
            let (_, own) = url.split_once('?').unwrap_or_default();
            query::in_any_case(own, api.key_names.query.as_bytes()).next().is_some()
        };
        if headers.get_all(REFERER).iter().any(has_key) {
            headers.remove(REFERER);
        }
    }
}

/// A whole response, as the caller gets it: with no body for HEAD, and as 304 if the caller has it.
fn as_asked(
    mut response: Response<BackendBody>,
    request: &HeaderMap,
    is_head: bool,
) -> Response<BackendBody> {
    if response.status() == StatusCode::OK && is_not_modified(request, response.headers()) {
        *response.status_mut() = StatusCode::NOT_MODIFIED;
        response.headers_mut().remove(CONTENT_LENGTH);
        response.extensions_mut().clear();
    } else if !is_head {
        return response;
    } else if let Some(length) = response.body().size_hint().exact() {
        response.headers_mut().insert(CONTENT_LENGTH, length.into());
    }
    response.map(|_| BackendBody::default())
}

/// As in RFC 9211, after the statuses of any caches nearer the backend.
fn add_status<B>(response: &mut Response<B>, status: &'static str) {
    response.headers_mut().append(&CACHE_STATUS, HeaderValue::from_static(status));
}
