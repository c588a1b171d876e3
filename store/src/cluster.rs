//! The cluster as the store.

use std::time::Duration;

use futures::FutureExt;
use futures::future::BoxFuture;
use http::HeaderValue;
use http::header::AUTHORIZATION;
use k8s_openapi::api::core::v1::Secret;
use keygate_crds::{Subscription, v1alpha1};
use keygate_snapshot::Name;
use kube::api::{DeleteParams, GetParams, Patch, PatchParams, PostParams, Preconditions};
use kube::core::{ApiResource, DynamicObject};
use kube::{Api, Client};
use serde_json::Value;

use crate::request::{Kind, Request, Store, StoreError};

const DEADLINE: Duration = Duration::from_secs(5);

#[derive(Clone)]
pub struct Cluster {
    client: Client,
    field_manager: &'static str,
    /// Sent in place of the client's own credentials, of which it then has none.
    authorization: Option<HeaderValue>,
}

impl Kind {
    pub fn resource(self) -> ApiResource {
        match self {
            Self::Api => ApiResource::erase::<v1alpha1::Api>(&()),
            Self::ApiDocument => ApiResource::erase::<v1alpha1::ApiDocument>(&()),
            Self::Approval => ApiResource::erase::<v1alpha1::Approval>(&()),
            Self::Product => ApiResource::erase::<v1alpha1::Product>(&()),
            Self::Secret => ApiResource::erase::<Secret>(&()),
            Self::Subscription => ApiResource::erase::<Subscription>(&()),
        }
    }
}

impl Cluster {
    /// Writes as the portal.
    pub fn new(mut config: kube::Config) -> kube::Result<Self> {
        (config.default_retry, config.reset_reader_on_write) = (false, true);
        config.read_timeout = Some(Duration::from_secs(60));
        Ok(Self {
            client: config.try_into()?,
            field_manager: "keygate-portal",
            authorization: None,
        })
    }

    /// A client with no rights at all, until it is given a caller's with [`as_caller`](Self::as_caller).
    pub fn anonymous(mut config: kube::Config, field_manager: &'static str) -> kube::Result<Self> {
        config.auth_info = Default::default();
        Ok(Self { field_manager, ..Self::new(config)? })
    }

    #[must_use]
    pub fn as_caller(&self, authorization: &HeaderValue) -> Self {
        Self { authorization: Some(authorization.clone()), ..self.clone() }
    }

    pub fn client(&self) -> Client {
        self.client.clone()
    }

    pub(crate) fn api(&self, kind: Kind, namespace: Option<&str>) -> Api<DynamicObject> {
        match namespace {
            Some(namespace) => Api::namespaced_with(self.client(), namespace, &kind.resource()),
            None => Api::all_with(self.client(), &kind.resource()),
        }
    }

    fn requests(&self, kind: Kind, name: &Name) -> kube::core::Request {
        kube::core::Request::new(self.api(kind, Some(name.namespace())).resource_url())
    }

    async fn exchange(
        &self,
        request: Result<http::Request<Vec<u8>>, kube::core::request::Error>,
    ) -> kube::Result<DynamicObject> {
        let mut request = request.map_err(kube::Error::BuildRequest)?;
        request.headers_mut().extend(self.authorization.clone().map(|own| (AUTHORIZATION, own)));
        let response = tokio::time::timeout(DEADLINE, self.client.request(request)).await;
        response
            .map_err(|_| kube::Error::Service("the API server did not answer in time".into()))?
    }

    /// Posts `object` to a path such as `/apis/GROUP/v1/PLURAL`.
    pub async fn post(&self, path: &str, object: &Value) -> kube::Result<DynamicObject> {
        let params = PostParams { field_manager: Some(self.field_manager.into()), dry_run: false };
        self.exchange(kube::core::Request::new(path).create(&params, object.to_string().into()))
            .await
    }

    /// With a `version`, the object is deleted only if it still has that resourceVersion.
    pub async fn delete(
        &self,
        kind: Kind,
        name: &Name,
        version: Option<String>,
    ) -> kube::Result<()> {
        let preconditions = Some(Preconditions { resource_version: version, uid: None });
        let params = DeleteParams { preconditions, ..DeleteParams::default() };
        self.exchange(self.requests(kind, name).delete(name.name(), &params)).await.map(drop)
    }

    /// Like [`Store::ask`], with the API server's own error.
    pub async fn send(
        &self,
        kind: Kind,
        name: &Name,
        request: Request,
    ) -> kube::Result<Option<DynamicObject>> {
        let requests = self.requests(kind, name);
        match request {
            Request::Get => {
                self.exchange(requests.get(name.name(), &GetParams::default())).await.map(Some)
            }
            Request::Create(object) => self.post(&requests.url_path, &object).await.map(Some),
            Request::Patch(patch) => {
                let field_manager = Some(self.field_manager.into());
                let params = PatchParams { field_manager, ..PatchParams::default() };
                self.exchange(requests.patch(name.name(), &params, &Patch::Merge(patch)))
                    .await
                    .map(Some)
            }
            Request::Delete => self.delete(kind, name, None).await.map(|()| None),
        }
    }
}

impl Store for Cluster {
    fn ask<'a>(
        &'a self,
        kind: Kind,
        name: &'a Name,
        request: Request,
    ) -> BoxFuture<'a, Result<Option<DynamicObject>, StoreError>> {
        let to_store_error = |error| match error {
            kube::Error::Api(status) => match status.code {
                404 => StoreError::Missing,
                409 => StoreError::Conflict,
                400 | 403 | 413 | 422 => StoreError::Refused(status.message),
                _ => StoreError::Away(status.message),
            },
            error => StoreError::Away(error.to_string()),
        };
        self.send(kind, name, request).map(move |sent| sent.map_err(to_store_error)).boxed()
    }
}
