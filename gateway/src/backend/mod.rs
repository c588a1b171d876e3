//! Sending a request to a backend, over a worker's own connections.

mod connect;
mod pool;
mod resolve;
mod upstream;

use std::rc::Rc;

use http::{Request, Response};
use hyper::body::{Body, Incoming};

pub(crate) use self::pool::Lease;
use self::pool::Pool;
use self::resolve::Resolver;
pub(crate) use self::upstream::{Upstream, Upstreams};
use crate::Options;
use crate::call::Upload;

#[derive(Debug, thiserror::Error)]
pub(crate) enum Failure {
    #[error("its name does not resolve: {0}")]
    Resolve(std::io::Error),
    #[error("its address is in a denied range")]
    Denied,
    #[error("cannot connect: {0}")]
    Connect(std::io::Error),
    #[error("TLS failed: {0}")]
    Tls(std::io::Error),
    #[error("{0}")]
    Http(#[from] hyper::Error),
}

impl Failure {
    pub(crate) fn reason(&self) -> &'static str {
        match self {
            Self::Resolve(_) => "backend_dns",
            Self::Denied => "backend_denied",
            Self::Connect(_) => "backend_unreachable",
            Self::Tls(_) => "backend_tls",
            Self::Http(_) => "backend_error",
        }
    }
}

pub(crate) struct Backends {
    resolver: Resolver,
    pool: Rc<Pool>,
}

impl Backends {
    pub(crate) fn start(options: &Options) -> Rc<Self> {
        Rc::new(Self { resolver: Resolver::new(options), pool: Pool::start() })
    }

    /// A pooled connection may have been closed by the backend just now. Then the request goes
    /// again on a new one, if it was never sent or is safe to replay.
    pub(crate) async fn send(
        &self,
        upstream: &Upstream,
        mut request: Request<Upload>,
        http2: bool,
    ) -> Result<(Response<Incoming>, Lease), Failure> {
        let replayable = request.method().is_idempotent() && request.body().is_end_stream();
        if let Some(mut lease) = self.pool.take(upstream, http2, replayable) {
            let spare = replayable.then(|| copy(&request));
            request = match lease.send(request).await {
                Ok(response) => return Ok((response, lease)),
                Err(mut error) => {
                    error.take_message().or(spare).ok_or_else(|| error.into_error())?
                }
            };
        }
        // Boxed, or every call's future would have room for a TLS handshake.
        Box::pin(async {
            let sender = connect::open(upstream, http2, &self.resolver).await?;
            let mut lease = self.pool.adopt(upstream, sender);
            let response = lease.send(request).await.map_err(|error| error.into_error())?;
            Ok((response, lease))
        })
        .await
    }
}

fn copy(request: &Request<Upload>) -> Request<Upload> {
    let mut copy = Request::new(Upload::default());
    *copy.method_mut() = request.method().clone();
    *copy.uri_mut() = request.uri().clone();
    *copy.version_mut() = request.version();
    *copy.headers_mut() = request.headers().clone();
    copy
}
