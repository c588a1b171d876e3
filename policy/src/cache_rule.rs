//! Which calls may share a cached response. The rule applies once all inbound policies have run,
//! to the request as they have left it.

use std::borrow::Cow;
use std::time::Duration;

use http::header::{
    AUTHORIZATION, CACHE_CONTROL, COOKIE, IF_MATCH, IF_RANGE, IF_UNMODIFIED_SINCE, RANGE,
};
use http::{HeaderMap, HeaderName, Method};
use keygate_core::query;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use smol_str::SmolStr;

use crate::cache_key::{CacheKey, CacheKeyBuilder};
use crate::facts::Facts;
use crate::message::PolicyRequest;

/// Headers that say who is calling.
const PERSONAL: [HeaderName; 3] = [AUTHORIZATION, COOKIE, HeaderName::from_static("client-cert")];
/// Headers that ask for something other than a whole stored response.
const PARTIAL: [HeaderName; 4] = [RANGE, IF_RANGE, IF_MATCH, IF_UNMODIFIED_SINCE];

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub enum CacheBy {
    #[default]
    Subscription,
    Product,
    Api,
}

pub struct CacheRule {
    pub duration: Duration,
    /// Each `cache` policy has its own entries.
    pub(crate) id: SmolStr,
    pub(crate) by: CacheBy,
    pub(crate) vary_by: Vec<HeaderName>,
    pub(crate) ignored: Vec<HeaderName>,
}

/// Where a caller has put something that identifies them, even if a policy has removed it since.
pub(crate) enum CallerCredential {
    Header(HeaderName),
    Query,
}

impl CallerCredential {
    pub(crate) fn all_in(headers: &HeaderMap) -> impl Iterator<Item = Self> {
        PERSONAL.into_iter().filter(|name| headers.contains_key(name)).map(Self::Header)
    }
}

/// Why a call passes the cache by.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Bypass {
    /// It is no GET or HEAD.
    Method,
    /// It has a body, asks for a part, or says `no-store`.
    Request,
    NoKey,
    /// It has a cookie or a token.
    Personal,
}

impl CacheRule {
    /// `url` has the other parts that the backend learns: the path, and the caller's scheme and host.
    pub(crate) fn key(
        &self,
        facts: &Facts,
        request: &PolicyRequest,
        credentials: &[CallerCredential],
        url: &[&[u8]],
    ) -> Result<CacheKey, Bypass> {
        self.admit(facts, request, credentials)?;
        let (mut key, headers) = (CacheKeyBuilder::default(), &request.message.headers);
        key.part(&*self.id).part([request.backend.map_or(0, |at| at as u8 + 1)]).list(url);
        let product = facts.product.as_ref().map_or("", |product| product.name.as_str());
        match (self.by, &facts.subscription) {
            (CacheBy::Api, _) => key.list([""; 0]),
            (CacheBy::Product, _) if !product.is_empty() => key.list([product]),
            (_, Some(own)) => {
                key.list([product, own.name.as_str(), &own.owner]).part(own.start.to_le_bytes())
            }
            (_, None) => return Err(Bypass::NoKey),
        };
        let mut query = request.query.as_deref().map(Cow::Borrowed);
        facts.api.iter().for_each(|api| query::remove(&mut query, &api.key_names.query));
        key.list(query.as_deref());
        let set = request.message.header_case.iter().map(|(name, _)| name);
        for name in set.filter(|name| !self.ignored.contains(name)).chain(&self.vary_by) {
            key.part(name).list(headers.get_all(name));
        }
        Ok(key.finish())
    }

    fn admit(
        &self,
        facts: &Facts,
        request: &PolicyRequest,
        credentials: &[CallerCredential],
    ) -> Result<(), Bypass> {
        let (message, method) = (&request.message, request.method.as_ref());
        if ![Method::GET, Method::HEAD].contains(method.unwrap_or(&facts.method)) {
            return Err(Bypass::Method);
        }
        if message.is_tunnel
            || message.headers.keys().any(|name| PARTIAL.contains(name))
            || cache_directives(&message.headers).any(|word| word.eq_ignore_ascii_case(b"no-store"))
        {
            return Err(Bypass::Request);
        }
        let key_header = facts.subscription.as_ref().and(facts.api.as_ref());
        let key_header = key_header.and_then(|api| api.key_header.as_ref());
        let is_left_out = |credential: &CallerCredential| match credential {
            CallerCredential::Header(name) => {
                !self.vary_by.contains(name) && key_header != Some(name)
            }
            CallerCredential::Query => true,
        };
        if credentials.iter().any(is_left_out) { Err(Bypass::Personal) } else { Ok(()) }
    }
}

/// The names of a message's `Cache-Control` directives.
pub fn cache_directives(headers: &HeaderMap) -> impl Iterator<Item = &[u8]> {
    let lines = headers.get_all(CACHE_CONTROL).into_iter();
    let directives = lines.flat_map(|line| line.as_bytes().split(|byte| *byte == b','));
    directives.filter_map(|one| Some(one.split(|byte| *byte == b'=').next()?.trim_ascii()))
}
