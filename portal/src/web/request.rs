//! A request for a page: who sent it, its query and its cookies.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use axum::extract::FromRequestParts;
use http::header::{COOKIE, HeaderName, SET_COOKIE};
use http::request::Parts;
use http::{HeaderMap, Method, StatusCode, Uri};
use serde::Serialize;
use serde::de::DeserializeOwned;
use url::form_urlencoded;

use super::page::{PageError, PageResult};
use crate::portal::{Portal, Subscription};
use crate::visitor::Visitor;

/// The cookie of a visitor who is signed in.
pub(super) const SESSION_COOKIE: &str = "keygate-session";

/// The fields of a form or of a query.
pub(super) type Fields = HashMap<String, String>;

pub(super) fn field<'a>(fields: &'a Fields, name: &str) -> &'a str {
    fields.get(name).map_or("", String::as_str)
}

/// A link to `path`, with the non-empty `fields` as its query.
pub(super) fn link(path: &str, fields: &[(&str, &str)]) -> String {
    let filled = fields.iter().filter(|(_, value)| !value.is_empty());
    let query = form_urlencoded::Serializer::new(String::new()).extend_pairs(filled).finish();
    if query.is_empty() { path.into() } else { format!("{path}?{query}") }
}

#[derive(Clone)]
pub(super) struct PageRequest {
    pub portal: Arc<Portal>,
    pub visitor: Option<Arc<Visitor>>,
    pub method: Method,
    pub uri: Uri,
}

impl PageRequest {
    pub(super) fn new(portal: Arc<Portal>, head: &Parts) -> Self {
        let (method, uri) = (head.method.clone(), head.uri.clone());
        let request = Self { portal, visitor: None, method, uri };
        Self { visitor: request.cookie(&head.headers, SESSION_COOKIE), ..request }
    }

    pub(super) fn visitor(&self) -> Option<&Visitor> {
        self.visitor.as_deref()
    }

    pub(super) fn signed_in(&self) -> PageResult<&Visitor> {
        self.visitor().ok_or(PageError::SignedOut)
    }

    /// Reads a Subscription from the store. It is not found unless the visitor owns it.
    pub(super) async fn owned_subscription(&self, name: &str) -> PageResult<Subscription> {
        let visitor = self.signed_in()?;
        let found = self.portal.subscription(name).await?;
        if visitor.owns(&found.summary.owner) { Ok(found) } else { Err(PageError::NotFound) }
    }

    pub(super) fn query(&self, name: &str) -> String {
        let mut all = form_urlencoded::parse(self.uri.query().unwrap_or_default().as_bytes());
        all.find(|(found, _)| found == name).map(|(_, value)| value.into()).unwrap_or_default()
    }

    /// A link to sign in and then return to this page.
    pub(super) fn sign_in_link(&self) -> String {
        let here = self.uri.path_and_query().map_or("", |target| target.as_str());
        let should_return = here != "/" && !here.starts_with("/sign-") && here.len() <= 1024;
        link("/sign-in", &[("return", if should_return { here } else { "" })])
    }

    fn is_secure(&self) -> bool {
        self.portal.provider.as_ref().is_some_and(|p| p.settings.public_url.scheme() == "https")
    }

    /// With the `__Host-` prefix, no other host of the same site can set the cookie.
    fn cookie_name(&self, name: &str) -> String {
        format!("{}{name}", if self.is_secure() { "__Host-" } else { "" })
    }

    pub(super) fn cookie<T: DeserializeOwned>(&self, headers: &HeaderMap, name: &str) -> Option<T> {
        let prefix = format!("{}=", self.cookie_name(name));
        let all =
            headers.get_all(COOKIE).iter().flat_map(|line| line.as_bytes().split(|b| *b == b';'));
        all.filter_map(|cookie| str::from_utf8(cookie).ok()?.trim().strip_prefix(&prefix))
            .find_map(|sealed| self.portal.sealer.open(name, sealed))
    }

    /// Returns a `Set-Cookie` header with `value` sealed. A zero `lifetime` removes the cookie.
    pub(super) fn set_cookie(
        &self,
        name: &str,
        value: &impl Serialize,
        lifetime: Duration,
    ) -> (HeaderName, String) {
        let sealed = if lifetime.is_zero() {
            String::new()
        } else {
            self.portal.sealer.seal(name, value, lifetime)
        };
        let (name, seconds) = (self.cookie_name(name), lifetime.as_secs());
        let secure = if self.is_secure() { "; Secure" } else { "" };
        (
            SET_COOKIE,
            format!("{name}={sealed}; Path=/; Max-Age={seconds}; HttpOnly; SameSite=Lax{secure}"),
        )
    }
}

impl<S: Sync> FromRequestParts<S> for PageRequest {
    type Rejection = StatusCode;

    async fn from_request_parts(head: &mut Parts, _: &S) -> Result<Self, StatusCode> {
        head.extensions.remove().ok_or(StatusCode::INTERNAL_SERVER_ERROR)
    }
}
