//! Calls at a fixed rate, for latency. One that finds no connection free counts from when it was
//! due, so a stall shows in every call that it holds up.

use std::cell::Cell;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use futures::future::join_all;
use http::Request;
use http_body_util::{BodyExt, Empty};
use hyper::client::conn::{http1, http2};
use hyper_util::rt::{TokioExecutor, TokioIo};
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;

use crate::contestants::key;
use crate::load::{IN_PROGRESS, Job, Work};

/// Calls that are due this early open the backend's connections, and do not count.
const WARM_UP: Duration = Duration::from_millis(200);
const LENGTH: Duration = Duration::from_millis(1200);

enum Sender {
    Http1(http1::SendRequest<Empty<Bytes>>),
    Http2(http2::SendRequest<Empty<Bytes>>),
}

/// In milliseconds. `authority` has signed the contestant's certificate.
pub(crate) fn latencies(job: &Job, per_second: f64, authority: &str) -> Vec<f64> {
    let calls = std::fs::read_to_string(&job.calls).unwrap();
    let calls: Vec<_> = calls.lines().collect();
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    runtime.block_on(async {
        let mut senders = Vec::new();
        for _ in 0..job.work.connections() {
            senders.push(connect(job, authority).await);
        }
        for like in 0..IN_PROGRESS - senders.len() {
            let Sender::Http2(sender) = &senders[like] else { unreachable!() };
            senders.push(Sender::Http2(sender.clone()));
        }
        let (started, next) = (Instant::now(), Cell::new(0));
        let keep_sending = async |mut sender: Sender| {
            let mut samples = Vec::new();
            loop {
                let number = next.replace(next.get() + 1);
                let after = Duration::from_secs_f64(number as f64 / per_second);
                if after >= LENGTH {
                    return samples;
                }
                let mut due = started + after;
                // The timer goes by milliseconds, and its lateness is not the contestant's.
                if due > Instant::now() {
                    tokio::time::sleep_until(due.into()).await;
                    due = Instant::now();
                }
                sender.call(job, calls[number % calls.len()]).await;
                samples.extend((after >= WARM_UP).then(|| due.elapsed().as_secs_f64() * 1e3));
            }
        };
        join_all(senders.into_iter().map(keep_sending)).await.concat()
    })
}

async fn connect(job: &Job<'_>, authority: &str) -> Sender {
    let (socket, is_http2) =
        (TcpStream::connect(job.address()).await.unwrap(), job.work.is_http2());
    socket.set_nodelay(true).unwrap();
    if !job.work.is_tls() {
        return Sender::over(socket, is_http2).await;
    }
    let mut roots = rustls::RootCertStore::empty();
    roots.add(CertificateDer::from_pem_slice(authority.as_bytes()).unwrap()).unwrap();
    let provider = Arc::new(rustls::crypto::aws_lc_rs::default_provider());
    let config = rustls::ClientConfig::builder_with_provider(provider);
    let config = config.with_safe_default_protocol_versions().unwrap();
    let mut config = config.with_root_certificates(roots).with_no_client_auth();
    config.alpn_protocols.extend(is_http2.then(|| b"h2".to_vec()));
    let connecting =
        TlsConnector::from(Arc::new(config)).connect(job.address().ip().into(), socket);
    Sender::over(connecting.await.unwrap(), is_http2).await
}

impl Sender {
    async fn over(
        socket: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
        is_http2: bool,
    ) -> Self {
        let socket = TokioIo::new(socket);
        if is_http2 {
            let (sender, running) = http2::handshake(TokioExecutor::new(), socket).await.unwrap();
            tokio::spawn(running);
            return Self::Http2(sender);
        }
        let (sender, running) = http1::handshake(socket).await.unwrap();
        tokio::spawn(running);
        Self::Http1(sender)
    }

    /// `line` is from the job's list of calls.
    async fn call(&mut self, job: &Job<'_>, line: &str) {
        let mut request = match line.split_once(' ') {
            Some((path, key)) => Request::get(path)
                .header("host", "gateway")
                .header("ocp-apim-subscription-key", key),
            None if job.work == Work::Http2Header => {
                Request::get(line).header("ocp-apim-subscription-key", key(0))
            }
            None => Request::get(line),
        };
        if let Some(token) = &job.contestant.token {
            request = request.header("authorization", format!("Bearer {token}"));
        }
        let request = request.body(Empty::new()).unwrap();
        let response = match self {
            Self::Http1(sender) => {
                sender.ready().await.unwrap();
                sender.send_request(request).await.unwrap()
            }
            Self::Http2(sender) => sender.send_request(request).await.unwrap(),
        };
        assert_eq!(response.status(), job.work.status());
        response.into_body().collect().await.unwrap();
    }
}
