//! A request about one object, and the trait of what takes it.

use futures::future::BoxFuture;
use keygate_snapshot::Name;
use kube::core::DynamicObject;
use serde_json::Value;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Kind {
    Api,
    ApiDocument,
    Approval,
    Product,
    Secret,
    Subscription,
}

impl Kind {
    /// The kinds that may be watched and kept in memory.
    pub const FOLLOWED: [Self; 5] =
        [Self::Api, Self::ApiDocument, Self::Approval, Self::Product, Self::Subscription];
}

impl std::fmt::Display for Kind {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        std::fmt::Debug::fmt(self, f)
    }
}

pub enum Request {
    Get,
    Create(Value),
    /// A JSON merge patch. A `uid` or a `resourceVersion` in the patch is a precondition.
    Patch(Value),
    Delete,
}

#[derive(Debug, thiserror::Error)]
pub enum StoreError {
    #[error("it does not exist")]
    Missing,
    #[error("it exists already, or has changed")]
    Conflict,
    #[error("{0}")]
    Refused(String),
    /// The store is unreachable, timed out, or had an error of its own.
    #[error("{0}")]
    Away(String),
}

pub trait Store: Send + Sync {
    /// Sends one request about one object. Only a `Get` has to return the object.
    fn ask<'a>(
        &'a self,
        kind: Kind,
        name: &'a Name,
        request: Request,
    ) -> BoxFuture<'a, Result<Option<DynamicObject>, StoreError>>;
}
