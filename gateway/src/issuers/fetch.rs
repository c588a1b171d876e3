//! Requests to issuers. They use a worker's own connections, and the denied ranges apply to them.

use bytes::Bytes;
use http::header::{ACCEPT, HOST, USER_AGENT};
use http::{Request, Response};
use http_body_util::{BodyExt, Limited};
use keygate_jose::{FetchError, Http};
use keygate_snapshot::ServiceUrl;
use keygate_snapshot::current::Backend;
use url::{Position, Url};

use crate::backend::{BackendBody, Backends, Transport, Upstream};
use crate::body::RequestBody;
use crate::http1::HeaderCase;

const MAX_BYTES: usize = 1024 * 1024;

pub(super) async fn read_body(body: BackendBody) -> Result<Bytes, FetchError> {
    Ok(Limited::new(body, MAX_BYTES).collect().await?.to_bytes())
}

impl Http for Backends {
    async fn get(&self, url: &Url) -> Result<Response<Bytes>, FetchError> {
        let base: ServiceUrl = url[..Position::AfterPath].parse()?;
        let upstream = Upstream::new(&base, &Backend::default(), None)?;
        let mut request = Request::get(&url[Position::BeforePath..Position::AfterQuery])
            .header(HOST, &upstream.host)
            .header(ACCEPT, "application/json, application/jwk-set+json")
            .header(USER_AGENT, "keygate")
            .body(())?;
        let (header_case, body) = (&mut HeaderCase::default(), RequestBody::Empty);
        let response = self.send(&upstream, Transport::Http1(&[]), &mut request, header_case, body);
        let (head, body) = response.await?.into_parts();
        let body = if head.status.is_success() { read_body(body).await? } else { Bytes::new() };
        Ok(Response::from_parts(head, body))
    }
}
