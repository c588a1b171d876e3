//! Where requests about objects go, with the rights of whoever has made the call.

use std::sync::Arc;

use futures::future::BoxFuture;
use http::HeaderValue;
use keygate_snapshot::{Name, Snapshot};
use keygate_store::{Kind, Request};
use kube::core::DynamicObject;

use crate::error::Result;

/// The value of a call's `Authorization` header.
#[derive(Clone)]
pub struct Token(pub(crate) HeaderValue);

/// Something that a caller may have the right to do.
#[derive(Clone, Copy)]
pub struct Action<'a> {
    pub(crate) verb: &'static str,
    pub(crate) kind: Kind,
    pub(crate) namespace: &'a str,
    /// `None` for all objects.
    pub(crate) name: Option<&'a str>,
}

impl<'a> Action<'a> {
    pub(crate) fn on_all(verb: &'static str, kind: Kind, namespace: &'a str) -> Self {
        Self { verb, kind, namespace, name: None }
    }

    pub(crate) fn on(verb: &'static str, kind: Kind, name: &'a Name) -> Self {
        Self { verb, kind, namespace: name.namespace(), name: Some(name.name()) }
    }
}

pub trait Backend: Send + Sync {
    /// Only a `Get` has to return the object. An object that does not exist is an error with 404,
    /// and one that has changed meanwhile is an error with 409.
    fn ask<'a>(
        &'a self,
        token: &'a Token,
        kind: Kind,
        name: &'a Name,
        request: Request,
    ) -> BoxFuture<'a, Result<Option<DynamicObject>>>;

    /// Deletes the object unless it has changed since it was read.
    fn delete<'a>(
        &'a self,
        token: &'a Token,
        kind: Kind,
        object: &'a DynamicObject,
    ) -> BoxFuture<'a, Result<()>>;

    fn allows<'a>(&'a self, token: &'a Token, action: Action<'a>) -> BoxFuture<'a, Result<bool>>;

    /// What the gateways are given. It has the digests of all keys, and no key.
    fn snapshot(&self) -> BoxFuture<'_, Result<Arc<Snapshot>>>;
}
