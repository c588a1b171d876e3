//! What a call carries from one step to the next.

use std::borrow::Cow;
use std::sync::Arc;

use http::{HeaderMap, Request};
use keygate_policy::{Needs, Scopes};
use keygate_snapshot::Path;

use super::additions::Additions;
use super::client::{Client, PublicOrigin};
use super::headers;
use super::permit::Permit;
use super::record::Record;
use super::scopes::ScopeIndexes;
use crate::forwarding::Forwarding;
use crate::grpc::Grpc;
use crate::http1::HeaderCase;
use crate::plans::{ApiPlan, Plans};

/// A request's head, as a listener has read it.
pub(crate) struct RequestHead<'a> {
    pub request: &'a mut Request<()>,
    /// The request's at first, and the response's at the end.
    pub header_case: &'a mut HeaderCase,
    pub head_bytes: usize,
}

/// What every call has, admitted or not.
pub(super) struct Call<'a> {
    pub client: &'a Client,
    pub record: Record,
    pub grpc: Option<Grpc>,
    /// These headers go on whatever response the call gets.
    pub cors: HeaderMap,
    /// The scopes that are known so far, if any of them has `onError` policies.
    pub on_error: Option<(Arc<Plans>, ScopeIndexes)>,
}

impl<'a> Call<'a> {
    pub(super) fn new(client: &'a Client, record: Record) -> Self {
        Self { client, record, grpc: None, cors: HeaderMap::new(), on_error: None }
    }

    /// Adds the CORS headers and the rate limit and quota headers.
    pub(super) fn add_gateway_headers(&self, headers: &mut HeaderMap) {
        if !self.cors.is_empty() {
            headers::add(headers, self.cors.clone());
        }
        self.record.limits.borrow().add_headers(headers);
    }

    /// A position in the Api's `backends`, if a policy has chosen one.
    pub(super) fn chosen_backend(&self) -> Option<usize> {
        self.record.policies.as_ref()?.state.request.backend
    }

    /// Notes which of a pool's members has responded.
    pub(super) fn set_backend(&mut self, position: Option<usize>) {
        self.record.policies.iter_mut().for_each(|own| own.state.request.backend = position);
    }
}

/// What an admitted call has besides. It borrows the request's URI, and holds no snapshot.
pub(super) struct Admitted<'a> {
    pub plans: Arc<Plans>,
    pub api: usize,
    pub scopes: ScopeIndexes,
    pub needs: Needs,
    pub path: Path<'a>,
    /// If the call has policies, their state has the query in place of this.
    pub query: Option<Cow<'a, str>>,
    pub additions: Additions,
    pub origin: PublicOrigin,
    /// How many keygates the request has passed before this one.
    pub hops: usize,
    pub permit: Permit,
}

impl Admitted<'_> {
    pub(super) fn plan(&self) -> &ApiPlan {
        &self.plans.apis[self.api]
    }

    pub(super) fn forwarding(&self) -> &Forwarding {
        self.plan().forwarding.as_ref().expect("an Api that could not be built admits nothing")
    }

    pub(super) fn chains(&self) -> Scopes<'_> {
        self.scopes.chains(&self.plans)
    }
}
