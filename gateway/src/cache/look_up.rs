//! Finding an entry. Of the calls that miss one entry together, one fetches it and the others wait.

use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use bytes::Bytes;
use http::header::{ACCEPT_ENCODING, CONTENT_ENCODING, VARY};
use http::{HeaderMap, HeaderName, HeaderValue};
use keygate_policy::CacheKey;
use tokio_util::sync::CancellationToken;

use super::store::{ApiCache, Content};
use super::stored::{Head, Stored};
use crate::header_list::items;

/// After this many fetches by others have brought nothing, a call fetches for itself.
const MAX_WAITS: usize = 2;
const UNSTORABLE_FOR: Duration = Duration::from_secs(60);
const MAX_DURATION: Duration = Duration::from_secs(365 * 24 * 3600);
const MAX_VARYING_HEADERS: usize = 32;

/// A request's headers, as a response's `Vary` may name them.
#[derive(Clone, Copy)]
pub(crate) struct RequestHeaders<'a> {
    pub map: &'a HeaderMap,
    /// The serialised lines that the gateway adds.
    pub added: &'a [u8],
}

pub(crate) enum Found {
    /// With its time in the cache, and whether this call has waited for another to fetch it.
    Hit {
        stored: Arc<Stored>,
        age: Duration,
        has_waited: bool,
    },
    Miss(Fill),
}

/// The right to store a response. The calls that wait for it go on when it is dropped.
pub(crate) struct Fill {
    cache: Arc<ApiCache>,
    /// The key that was looked up, and that of the variant which the response is stored under.
    key: CacheKey,
    variant: CacheKey,
    /// The request headers that the response varies by, once that is known.
    varies: Option<Arc<[HeaderName]>>,
    duration: Duration,
    /// The key under which other calls wait for this one, if any do.
    awaited: Option<CacheKey>,
}

impl RequestHeaders<'_> {
    fn variant(self, key: &CacheKey, names: &[HeaderName]) -> CacheKey {
        let mut variant = key.variant();
        for name in names {
            let lines = self.added.split(|byte| *byte == b'\n');
            let added = lines.filter_map(|line| line.strip_prefix::<[u8]>(name.as_ref()));
            let own = self.map.get_all(name).into_iter().map(HeaderValue::as_bytes);
            variant.part(name).list(own.chain(added.filter(|rest| rest.starts_with(b":"))));
        }
        variant.finish()
    }
}

impl ApiCache {
    pub(crate) async fn look_up(
        self: &Arc<Self>,
        (key, duration): (CacheKey, Duration),
        headers: RequestHeaders<'_>,
    ) -> Found {
        let mut waits = 0;
        let mut variant;
        let awaited = loop {
            let fetched = {
                let (mut entries, now) = (self.entries(), Instant::now());
                let mut content = entries.get(&key, now);
                variant = key;
                if let Some(Content::Varies(names)) = content {
                    variant = headers.variant(&key, names);
                    content = entries.get(&variant, now);
                }
                // Its first wait may have been for another variant.
                let has_failed_often = waits >= MAX_WAITS + usize::from(variant != key);
                match content {
                    Some(Content::Response(stored)) => {
                        let age = now.saturating_duration_since(stored.stored_at);
                        return Found::Hit { stored: stored.clone(), age, has_waited: waits > 0 };
                    }
                    Some(Content::Unstorable) => break None,
                    _ if has_failed_often => break None,
                    _ => {}
                }
                let Some(fetched) = entries.fetching.get(&variant) else {
                    entries.fetching.insert(variant, CancellationToken::new());
                    break Some(variant);
                };
                fetched.clone()
            };
            Box::pin(fetched.cancelled()).await;
            waits += 1;
        };
        let (cache, duration) = (self.clone(), duration.min(MAX_DURATION));
        Found::Miss(Fill { cache, key, variant, varies: None, duration, awaited })
    }
}

impl Fill {
    /// Chooses the variant that a response with these headers is stored under. Returns false if no
    /// later request can be told to match.
    #[must_use]
    pub(crate) fn vary(&mut self, response: &HeaderMap, request: RequestHeaders) -> bool {
        let written = items(response, VARY);
        let names =
            written.map(|name| HeaderName::from_bytes(name).ok().filter(|name| name != "*"));
        let Some(mut names) = names.collect::<Option<Vec<_>>>() else { return false };
        // Some backends compress and do not say that the response varies.
        names.extend(response.contains_key(CONTENT_ENCODING).then_some(ACCEPT_ENCODING));
        names.sort_by(|a, b| a.as_str().cmp(b.as_str()));
        names.dedup();
        if names.len() > MAX_VARYING_HEADERS {
            return false;
        }
        self.variant = if names.is_empty() { self.key } else { request.variant(&self.key, &names) };
        self.varies = (!names.is_empty()).then(|| names.into());
        true
    }

    pub(crate) fn store(self, head: Head, body: &[u8]) {
        let (body, now) = (Bytes::copy_from_slice(body), Instant::now());
        let stored = Stored { head, body, stored_at: now, evicted: OnceLock::new() };
        self.cache.insert(self.variant, Content::Response(stored.into()), now + self.duration);
        if let Some(names) = self.varies.clone() {
            self.cache.insert(self.key, Content::Varies(names), now + self.duration);
        }
    }

    /// For a while, calls that miss this entry do not wait for each other.
    pub(crate) fn mark_unstorable(&mut self) {
        // Only the call that others wait for does this, so no response that is stored is replaced.
        if let Some(awaited) = self.awaited {
            let until = Instant::now() + self.duration.min(UNSTORABLE_FOR);
            self.cache.insert(awaited, Content::Unstorable, until);
        }
        self.release();
    }

    fn release(&mut self) {
        let fetched =
            self.awaited.take().and_then(|key| self.cache.entries().fetching.remove(&key));
        fetched.iter().for_each(CancellationToken::cancel);
    }
}

impl Drop for Fill {
    fn drop(&mut self) {
        self.release();
    }
}
