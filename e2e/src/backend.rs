use std::collections::BTreeMap;
use std::convert::Infallible;
use std::net::SocketAddr;
use std::sync::{Arc, Mutex, PoisonError};

use bytes::Bytes;
use futures::StreamExt;
use futures::channel::mpsc;
use http::{Request, Response};
use http_body_util::combinators::BoxBody;
use http_body_util::{BodyExt, Full, StreamBody};
use hyper::body::{Frame, Incoming};
use hyper_util::rt::{TokioExecutor, TokioIo};
use hyper_util::server::conn::auto;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tokio::task::{AbortHandle, JoinSet};
use tokio_rustls::TlsAcceptor;

use crate::RUNTIME;

/// A request, as the backend got it.
#[derive(Debug, Clone)]
pub struct ReceivedRequest {
    pub method: String,
    pub target: String,
    pub version: http::Version,
    /// Each header's lines, joined.
    pub headers: BTreeMap<String, String>,
    pub body: String,
    pub peer: SocketAddr,
}

impl ReceivedRequest {
    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers.get(name).map(String::as_str)
    }
}

#[derive(Default)]
struct State {
    seen: Vec<ReceivedRequest>,
    listeners: Vec<mpsc::UnboundedSender<String>>,
    pages: BTreeMap<String, String>,
    has_crashed: bool,
}

/// An HTTP/1.1 and HTTP/2 server that records its requests, and responds with `backend`.
///
/// It takes its status from the request's `want-status`, and headers from `want-header-*` and
/// `want-head-bytes`. A path
/// that ends in `/events` streams what [`Backend::emit`] sends; `/mirror` streams the request's
/// body back; `/hang` never responds; `/deaf` does not even read the body; `/flood` and `/drip` respond
/// without end, in large pieces and in tiny ones.
pub struct Backend {
    pub address: SocketAddr,
    state: Arc<Mutex<State>>,
    task: AbortHandle,
}

impl Default for Backend {
    fn default() -> Self {
        Self::start(None)
    }
}

impl Backend {
    /// With TLS if given a certificate and its key.
    pub fn start(tls: Option<(String, String)>) -> Self {
        let listener = RUNTIME.block_on(tokio::net::TcpListener::bind("127.0.0.1:0")).unwrap();
        let (address, state) = (listener.local_addr().unwrap(), Arc::<Mutex<State>>::default());
        let (shared, tls) = (state.clone(), tls.map(acceptor));
        let task = RUNTIME.spawn(async move {
            let mut connections = JoinSet::new();
            while let Ok((socket, peer)) = listener.accept().await {
                let (state, tls) = (shared.clone(), tls.clone());
                let service = hyper::service::service_fn(move |request| {
                    respond(request, peer, state.clone())
                });
                socket.set_nodelay(true).ok();
                connections.spawn(async move {
                    let mut server = auto::Builder::new(TokioExecutor::new());
                    server
                        .http2()
                        .max_header_list_size(1 << 20)
                        .initial_connection_window_size(1 << 30);
                    match tls {
                        None => server.serve_connection(TokioIo::new(socket), service).await,
                        Some(tls) => {
                            server
                                .serve_connection(TokioIo::new(tls.accept(socket).await?), service)
                                .await
                        }
                    }
                });
            }
        });
        Self { address, state, task: task.abort_handle() }
    }

    /// The requests since this was last asked.
    pub fn take(&self) -> Vec<ReceivedRequest> {
        std::mem::take(&mut self.state.lock().unwrap().seen)
    }

    /// The one request since the last were taken.
    #[track_caller]
    pub fn only(&self) -> ReceivedRequest {
        let [seen] = self.take().try_into().unwrap();
        seen
    }

    /// Sends `event` on every open stream.
    pub fn emit(&self, event: &str) {
        self.state
            .lock()
            .unwrap()
            .listeners
            .retain(|listener| listener.unbounded_send(event.into()).is_ok());
    }

    /// Ends every open stream properly.
    pub fn finish_streams(&self) {
        self.state.lock().unwrap().listeners.clear();
    }

    /// Responds to `path` with `text` from now on.
    pub fn serve(&self, path: &str, text: impl ToString) {
        self.state.lock().unwrap().pages.insert(path.into(), text.to_string());
    }

    /// Drops the listener and every connection, as a crash would.
    pub fn crash(&self) {
        // The connections close a moment later, and must serve nothing until then.
        self.state.lock().unwrap_or_else(PoisonError::into_inner).has_crashed = true;
        self.task.abort();
    }
}

impl Drop for Backend {
    fn drop(&mut self) {
        self.crash();
    }
}

fn acceptor((certificate, key): (String, String)) -> TlsAcceptor {
    let chain = vec![CertificateDer::from_pem_slice(certificate.as_bytes()).unwrap()];
    let builder = rustls::ServerConfig::builder_with_provider(
        rustls::crypto::aws_lc_rs::default_provider().into(),
    );
    let builder = builder.with_safe_default_protocol_versions().unwrap().with_no_client_auth();
    let mut config = builder
        .with_single_cert(chain, PrivateKeyDer::from_pem_slice(key.as_bytes()).unwrap())
        .unwrap();
    config.alpn_protocols = vec![b"h2".into(), b"http/1.1".into()];
    Arc::new(config).into()
}

async fn respond(
    request: Request<Incoming>,
    peer: SocketAddr,
    state: Arc<Mutex<State>>,
) -> hyper::Result<Response<BoxBody<Bytes, hyper::Error>>> {
    if state.lock().unwrap().has_crashed {
        return std::future::pending().await;
    }
    let (head, body) = request.into_parts();
    let path = head.uri.path();
    if path.ends_with("/mirror") {
        return Ok(Response::new(body.boxed()));
    }
    if path.ends_with("/deaf") {
        return std::future::pending().await;
    }
    let joined = |name| {
        let lines =
            head.headers.get_all(name).iter().map(|line| String::from_utf8_lossy(line.as_bytes()));
        (http::HeaderName::to_string(name), lines.collect::<Vec<_>>().join(", "))
    };
    let headers: BTreeMap<_, _> = head.headers.keys().map(joined).collect();
    let mut response =
        Response::builder().status(headers.get("want-status").map_or("200", String::as_str));
    for (name, value) in
        headers.iter().filter_map(|(name, value)| Some((name.strip_prefix("want-header-")?, value)))
    {
        response = response.header(name, value);
    }
    if let Some(bytes) = headers.get("want-head-bytes") {
        response = response.header("filler", "x".repeat(bytes.parse().unwrap()));
    }
    let body = String::from_utf8_lossy(&body.collect().await?.to_bytes()).into();
    let (method, target) =
        (head.method.to_string(), head.uri.path_and_query().unwrap().to_string());
    let (sender, events) = mpsc::unbounded();
    let page = {
        let mut state = state.lock().unwrap();
        state.seen.push(ReceivedRequest {
            method,
            target,
            version: head.version,
            headers,
            body,
            peer,
        });
        state.listeners.extend(path.ends_with("/events").then_some(sender));
        state.pages.get(path).cloned().unwrap_or("backend".into())
    };
    let body = match path.rsplit('/').next() {
        Some("hang") => std::future::pending().await,
        Some("events") => {
            BodyExt::boxed(StreamBody::new(events.map(|event| Ok(Frame::data(event.into())))))
        }
        Some(endless @ ("flood" | "drip")) => {
            let piece = Bytes::from(vec![b'x'; if endless == "drip" { 8 } else { 64 * 1024 }]);
            BodyExt::boxed(StreamBody::new(
                futures::stream::repeat(piece).map(|piece| Ok(Frame::data(piece))),
            ))
        }
        _ => Full::from(page).map_err(|never: Infallible| match never {}).boxed(),
    };
    Ok(response.body(body).unwrap())
}
