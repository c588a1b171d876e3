//! The backend of `keygate dev`, where any token may do anything.

use std::sync::{Arc, PoisonError, RwLock};

use futures::FutureExt;
use futures::future::{BoxFuture, ready};
use keygate_crds::name_of;
use keygate_snapshot::{Name, Snapshot};
use keygate_store::{Kind, Request, Store, StoreError};
use kube::core::DynamicObject;

use crate::backend::{Action, Backend, Token};
use crate::directory::SharedDirectory;
use crate::error::{Error, Result};

pub struct Local {
    store: Arc<dyn Store>,
    directory: SharedDirectory,
    snapshot: RwLock<Option<Arc<Snapshot>>>,
}

impl Local {
    pub fn new(store: Arc<dyn Store>, directory: SharedDirectory) -> Self {
        Self { store, directory, snapshot: RwLock::default() }
    }

    /// Takes in all that there is now.
    pub fn publish(&self, objects: &[(Kind, DynamicObject)], snapshot: Snapshot) {
        self.directory.replace(objects);
        *self.snapshot.write().unwrap_or_else(PoisonError::into_inner) = Some(snapshot.into());
    }
}

impl Backend for Local {
    fn ask<'a>(
        &'a self,
        _: &'a Token,
        kind: Kind,
        name: &'a Name,
        request: Request,
    ) -> BoxFuture<'a, Result<Option<DynamicObject>>> {
        let to_error = move |error| match error {
            StoreError::Missing => Error::not_found(kind),
            StoreError::Conflict => Error::conflict(format!("{kind} {name}: {error}")),
            StoreError::Refused(why) => Error::refused(format!("{kind} {name}: {why}")),
            StoreError::Away(why) => Error::unavailable(why),
        };
        self.store.ask(kind, name, request).map(move |asked| asked.map_err(to_error)).boxed()
    }

    fn delete<'a>(
        &'a self,
        token: &'a Token,
        kind: Kind,
        object: &'a DynamicObject,
    ) -> BoxFuture<'a, Result<()>> {
        async move { self.ask(token, kind, &name_of(object), Request::Delete).await.map(drop) }
            .boxed()
    }

    fn allows<'a>(&'a self, _: &'a Token, _: Action<'a>) -> BoxFuture<'a, Result<bool>> {
        ready(Ok(true)).boxed()
    }

    fn snapshot(&self) -> BoxFuture<'_, Result<Arc<Snapshot>>> {
        let snapshot = self.snapshot.read().unwrap_or_else(PoisonError::into_inner).clone();
        ready(snapshot.ok_or_else(|| Error::unavailable("keygate is starting."))).boxed()
    }
}
