//! A request for a page: who sent it, its query and its cookies.

use std::collections::HashMap;
use std::sync::Arc;

use axum::extract::FromRequestParts;
use http::request::Parts;
use http::{Method, StatusCode, Uri};
use url::form_urlencoded;

use super::cookies::{self, Cookies};
use super::page::{PageError, PageResult};
use crate::portal::{Portal, Subscription};
use crate::visitor::Visitor;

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
    pub cookies: Cookies,
    pub method: Method,
    pub uri: Uri,
}

impl PageRequest {
    pub(super) fn new(portal: Arc<Portal>, head: &Parts) -> Self {
        let cookies = Cookies::read(portal.clone(), &head.headers);
        let visitor = cookies.get(cookies::SESSION).map(|mut visitor: Visitor| {
            if let Some(person) = &visitor.person {
                visitor.linked_owners =
                    portal.directory.read().subscriptions.owners_linked_to(person);
            }
            Arc::new(visitor)
        });
        Self { portal, visitor, cookies, method: head.method.clone(), uri: head.uri.clone() }
    }

    /// Whether the visitor has pressed `Sign out`. Unlike a session that has run out, that must not be
    /// undone in passing.
    pub(super) fn has_signed_out(&self) -> bool {
        self.cookies.get::<()>(cookies::SIGNED_OUT).is_some()
    }

    /// The error for a Product or an Api that the visitor does not see. A form for it was shown to
    /// someone who was signed in then.
    pub(super) fn not_found(&self) -> PageError {
        let has_lost_session = self.visitor.is_none() && !self.method.is_safe();
        if has_lost_session { PageError::SignedOut } else { PageError::NotFound }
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

    /// A link to `path` with this request's query, in which `changes` replace the fields of their names.
    pub(super) fn link_with(&self, path: &str, changes: &[(&str, &str)]) -> String {
        let own: Vec<_> =
            form_urlencoded::parse(self.uri.query().unwrap_or_default().as_bytes()).collect();
        let own = own.iter().map(|(name, value)| (&**name, &**value));
        let kept = own.filter(|(name, _)| changes.iter().all(|(changed, _)| changed != name));
        link(path, &kept.chain(changes.iter().copied()).collect::<Vec<_>>())
    }

    /// A link to sign in and then return to this page.
    pub(super) fn sign_in_link(&self) -> String {
        let here = self.uri.path_and_query().map_or("", |target| target.as_str());
        let should_return = here != "/" && !here.starts_with("/sign-") && here.len() <= 1024;
        link("/sign-in", &[("return", if should_return { here } else { "" })])
    }
}

impl<S: Sync> FromRequestParts<S> for PageRequest {
    type Rejection = StatusCode;

    async fn from_request_parts(head: &mut Parts, _: &S) -> Result<Self, StatusCode> {
        head.extensions.remove().ok_or(StatusCode::INTERNAL_SERVER_ERROR)
    }
}
