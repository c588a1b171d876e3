//! The management API's connections.

use std::convert::Infallible;
use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, anyhow};
use futures::future::OptionFuture;
use http::{Request, StatusCode};
use http_body_util::{BodyExt, Full, Limited};
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use keygate_gateway::{Certificate, Tls};
use keygate_management::{MAX_BODY_BYTES, Service};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpListener;
use tokio::sync::Semaphore;
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;
use tokio_util::task::AbortOnDropHandle;

use crate::serve::http::{FullResponse, response};

const MAX_CONNECTIONS: u16 = 1024;
/// For a handshake, and for a request's body.
const READ_TIMEOUT: Duration = Duration::from_secs(10);
/// For a request's head, which also limits an idle connection. Load balancers keep those for 60 s.
const HEAD_TIMEOUT: Duration = Duration::from_secs(75);
/// After this time a connection closes once its call has ended, so a client that never reads cannot keep it.
const CONNECTION_LIFETIME: Duration = Duration::from_secs(600);
const DRAIN_TIMEOUT: Duration = Duration::from_secs(20);

pub(in crate::serve) struct Listener {
    socket: TcpListener,
    address: SocketAddr,
    certificate: Option<Arc<Certificate>>,
    is_only_for_this_machine: bool,
}

impl Listener {
    /// `files` are the certificate's and its key's.
    pub(in crate::serve) async fn bind(
        listen: SocketAddr,
        files: Option<(PathBuf, PathBuf)>,
    ) -> anyhow::Result<Self> {
        let certificate =
            files.map(|(certificate, key)| Certificate::load(&Tls { listen, certificate, key }));
        let certificate = certificate
            .transpose()
            .map_err(|why| anyhow!("cannot load the TLS certificate: {why}"))?;
        let socket = TcpListener::bind(listen)
            .await
            .with_context(|| format!("cannot listen on {listen}"))?;
        Ok(Self {
            address: socket.local_addr()?,
            socket,
            certificate,
            is_only_for_this_machine: false,
        })
    }

    /// Refuses any host but localhost, since a web page could point its own name at this address.
    pub(in crate::serve) fn only_for_this_machine(self) -> Self {
        Self { is_only_for_this_machine: !self.is_secure(), ..self }
    }

    pub(in crate::serve) fn is_secure(&self) -> bool {
        self.certificate.is_some()
    }

    pub(in crate::serve) fn address(&self) -> SocketAddr {
        self.address
    }

    /// Serves until `stop`, and then lets calls and their writes finish.
    pub(in crate::serve) async fn serve(self, service: Arc<Service>, stop: CancellationToken) {
        let Self { socket, certificate, is_only_for_this_machine, .. } = self;
        let acceptor = certificate.as_ref().map(|own| own.acceptor_for(&["http/1.1"]));
        let renew =
            async move { OptionFuture::from(certificate.as_ref().map(|own| own.renew())).await };
        let _renewing = AbortOnDropHandle::new(tokio::spawn(renew));
        let slots = Arc::new(Semaphore::new(MAX_CONNECTIONS.into()));
        let accept = async || (slots.clone().acquire_owned().await, socket.accept().await);
        while let Some((slot, accepted)) = stop.run_until_cancelled(accept()).await {
            let Ok((stream, _)) = accepted else {
                tokio::time::sleep(Duration::from_millis(50)).await;
                continue;
            };
            stream.set_nodelay(true).ok();
            let connection = Connection {
                service: service.clone(),
                stop: stop.clone(),
                is_only_for_this_machine,
            };
            let acceptor = acceptor.clone();
            tokio::spawn(async move {
                let _slot = slot;
                let Some(acceptor) = acceptor else { return connection.serve(stream).await };
                if let Ok(Ok(stream)) = timeout(READ_TIMEOUT, acceptor.accept(stream)).await {
                    connection.serve(stream).await;
                }
            });
        }
        drop(socket);
        let drained = async {
            (slots.acquire_many(MAX_CONNECTIONS.into()).await, service.finish_writes().await)
        };
        timeout(DRAIN_TIMEOUT, drained).await.ok();
    }
}

struct Connection {
    service: Arc<Service>,
    stop: CancellationToken,
    is_only_for_this_machine: bool,
}

impl Connection {
    async fn serve(&self, stream: impl AsyncRead + AsyncWrite + Unpin) {
        let respond = hyper::service::service_fn(|request| async {
            Ok::<_, Infallible>(self.respond(request).await)
        });
        let mut builder = http1::Builder::new();
        builder.timer(TokioTimer::new()).header_read_timeout(HEAD_TIMEOUT).max_buf_size(128 * 1024);
        let mut connection = pin!(builder.serve_connection(TokioIo::new(stream), respond));
        let served =
            self.stop.run_until_cancelled(timeout(CONNECTION_LIFETIME, connection.as_mut())).await;
        if !matches!(served, Some(Ok(_))) {
            connection.as_mut().graceful_shutdown();
            timeout(HEAD_TIMEOUT, connection).await.ok();
        }
    }

    async fn respond(&self, request: Request<Incoming>) -> FullResponse {
        let (head, body) = request.into_parts();
        if self.is_only_for_this_machine && !names_this_machine(&head.headers) {
            let error = r#"{"error":{"code":"AuthorizationFailed","message":"Call keygate dev at localhost or 127.0.0.1.","details":null}}"#;
            return response(StatusCode::FORBIDDEN, "application/json", error);
        }
        let body = timeout(READ_TIMEOUT, Limited::new(body, MAX_BODY_BYTES).collect()).await;
        let body = body.ok().and_then(Result::ok).map(|whole| whole.to_bytes());
        self.service.respond(head, body).await.map(Full::new)
    }
}

fn names_this_machine(headers: &http::HeaderMap) -> bool {
    let host = headers
        .get(http::header::HOST)
        .and_then(|host| http::uri::Authority::try_from(host.as_bytes()).ok());
    host.is_some_and(|host| {
        let host = host.host().trim_matches(['[', ']']);
        host == "localhost" || host.parse().is_ok_and(|address: IpAddr| address.is_loopback())
    })
}
