//! Accepting connections, and draining them.

use std::io::{self, Write};
use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::thread::JoinHandle;
use std::time::Duration;

use futures::future::OptionFuture;
use keygate_counters::usage::{Ledger, Outbox};
use keygate_counters::{LinkThread, Meter, Recorder, SharedCounters, UsageStorage};
use prometheus_client::registry::Registry;
use tokio::net::{TcpListener, TcpSocket};
use tokio::sync::{Semaphore, mpsc};
use tokio_rustls::TlsAcceptor;
use tokio_util::sync::CancellationToken;
use url::Url;

use crate::batching;
use crate::call::Port;
use crate::config::Feed;
use crate::listener::{self, Accepted, Certificate};
use crate::memory::{self, Priority};
use crate::options::Options;
use crate::refusal::Refusal;
use crate::telemetry::{
    Exporter, LogSink, Metrics, Receiver, SpanExporter, SpanSink, TraceSettings, UsageEvents,
};
use crate::worker::{ClientCertificates, Shared, Worker};

/// How long a gateway that has drained tries to hand over the usage that it still has.
const LAST_USAGE_TIMEOUT: Duration = Duration::from_secs(8);
const LAST_SPANS_TIMEOUT: Duration = Duration::from_secs(2);

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    #[error("cannot listen on {0}: {1}; choose another address")]
    Listen(SocketAddr, io::Error),
    #[error("cannot load the TLS certificate: {0}")]
    Certificate(String),
    #[error("cannot use the Redis settings: {0}")]
    Redis(String),
    #[error("cannot start a thread: {0}")]
    Thread(io::Error),
}

/// A gateway whose ports are bound. It responds with 503 until its [`Feed`] has a snapshot.
pub struct Gateway {
    options: Options,
    feed: Feed,
    counters: SharedCounters,
    usage: Arc<Ledger>,
    recorder: Option<Recorder>,
    events: Option<UsageEvents>,
    traces: Option<(SpanExporter, SpanSink)>,
    client_certificates: ClientCertificates,
    authz: Option<TcpListener>,
    plain: TcpListener,
    secure: Option<(TcpListener, Arc<Certificate>)>,
}

impl Gateway {
    pub fn bind(options: Options, registry: &mut Registry) -> Result<Self, Error> {
        let metrics = Metrics::new(&options);
        registry.register_collector(Box::new(Exporter(metrics.clone())));
        let secure = options.tls.as_ref().map(|tls| {
            Ok((listen(tls.listen)?, Certificate::load(tls).map_err(Error::Certificate)?))
        });
        Ok(Self {
            counters: SharedCounters::new(
                options.limits.counters,
                options.redis.as_ref(),
                metrics.redis.clone(),
            )
            .map_err(Error::Redis)?,
            usage: Ledger::new(options.workers.get(), metrics.dropped_usage.clone()),
            recorder: None,
            events: None,
            traces: None,
            client_certificates: ClientCertificates::default(),
            authz: None,
            feed: Feed::new(&options, metrics),
            plain: listen(options.listen)?,
            secure: secure.transpose()?,
            options,
        })
    }

    /// Sets how many bytes connections and calls may hold together. Default: 256 MiB.
    #[must_use]
    pub fn with_traffic_memory(self, bytes: usize) -> Self {
        self.feed.0.metrics.memory.resize(bytes);
        self
    }

    /// Sets how many bytes the cache may hold. With 0 nothing is cached. Default: 64 MiB.
    #[must_use]
    pub fn with_cache_memory(self, bytes: usize) -> Self {
        self.feed.0.metrics.cache_limit.store(bytes, Relaxed);
        self
    }

    /// Makes the gateway add up each subscription's calls. Returns a reader of those sums, unless
    /// they have nowhere to be stored.
    #[doc(hidden)]
    pub fn record_usage(&mut self, storage: UsageStorage) -> Option<Meter> {
        let redis = self.options.redis.as_ref();
        let recorder = Recorder::new(storage, &self.usage, redis)?;
        Some(Meter::of_gateway(self.recorder.insert(recorder), &self.counters, redis))
    }

    /// Makes the gateway post usage to `url` as CloudEvents.
    #[doc(hidden)]
    pub fn send_usage_events(
        &mut self,
        url: Url,
        token_file: Option<PathBuf>,
        interval: Duration,
    ) -> Result<(), String> {
        let (receiver, metrics) = (Receiver::new(url, token_file)?, self.feed.0.metrics.clone());
        let outbox = Outbox::new(&self.usage, format!("{:032x}", rand::random::<u128>()));
        self.events = Some(UsageEvents { outbox, receiver, interval, metrics });
        Ok(())
    }

    /// Makes the gateway send traces, if OpenTelemetry's variables ask for them. Returns whether they do.
    #[doc(hidden)]
    pub fn send_traces(
        &mut self,
        variable: &dyn Fn(&str) -> Option<String>,
    ) -> Result<bool, String> {
        let exporter = |settings| SpanExporter::new(settings, self.feed.0.metrics.clone());
        self.traces = TraceSettings::read(variable)?.map(exporter).transpose()?;
        Ok(self.traces.is_some())
    }

    /// Makes the gateway take client certificates: in the TLS handshake, in a trusted proxy's
    /// `Client-Cert`, or both.
    #[doc(hidden)]
    pub fn take_client_certificates(&mut self, in_handshake: bool, in_header: bool) {
        self.client_certificates = ClientCertificates { in_handshake, in_header };
    }

    /// Binds the port where other proxies ask about their calls, and returns its address.
    #[doc(hidden)]
    pub fn listen_for_checks(&mut self, address: SocketAddr) -> Result<SocketAddr, Error> {
        Ok(self.authz.insert(listen(address)?).local_addr().unwrap_or(address))
    }

    pub fn feed(&self) -> Feed {
        self.feed.clone()
    }

    /// The plain HTTP listener's address, with the port that the system chose for port 0.
    pub fn address(&self) -> SocketAddr {
        self.plain.local_addr().unwrap_or(self.options.listen)
    }

    /// Serves until `stop`. Then it fails readiness, goes on serving while endpoints are
    /// withdrawn, and drains.
    pub async fn serve(self, stop: CancellationToken) -> Result<(), Error> {
        let Self { options, feed: Feed(current), counters, usage, recorder, events, .. } = self;
        let Self { traces, client_certificates, authz, plain, secure, .. } = self;
        let (exporting, spans) = traces.map(|(own, sink)| (tokio::spawn(own.run()), sink)).unzip();
        let (status, ended) = (current.metrics.redis.clone(), CancellationToken::new());
        let sending = events.map(|events| tokio::spawn(events.run(ended.clone())));
        let recording = recorder.map(|recorder| tokio::spawn(recorder.run(status, ended.clone())));
        let redis = counters.connect().map_err(Error::Thread)?;
        let log = options.access_log.then(|| LogSink::start(current.metrics.clone()));
        let (log, log_written) = log.transpose().map_err(Error::Thread)?.unzip();
        let shared =
            Arc::new(Shared { options, current, counters, usage, log, spans, client_certificates });
        let options = &shared.options;
        let workers = (0..options.workers.get()).map(|number| spawn_worker(number, shared.clone()));
        let (workers, threads): (Vec<_>, Vec<_>) =
            workers.collect::<Result<_, _>>().map_err(Error::Thread)?;
        let acceptor = Acceptor {
            workers,
            slots: shared.current.metrics.connection_slots.clone(),
            closing: CancellationToken::new(),
            metrics: &shared.current.metrics,
        };
        let secure = async {
            let Some((listener, certificate)) = secure else { return std::future::pending().await };
            let tls = certificate.acceptor(&["h2", "http/1.1"], client_certificates.in_handshake);
            tokio::join!(acceptor.admit(listener, Port::Tls, Some(tls)), certificate.renew())
        };
        let authz = OptionFuture::from(authz.map(|own| acceptor.admit(own, Port::Authz, None)));
        let withdrawn = async {
            stop.cancelled().await;
            shared.current.draining.store(true, Relaxed);
            tokio::time::sleep(options.shutdown_delay).await;
        };
        tokio::select! {
            () = acceptor.admit(plain, Port::Plain, None) => {}
            Some(()) = authz => {}
            _ = secure => {}
            () = withdrawn => {}
        }

        acceptor.closing.cancel();
        let all_closed = acceptor.slots.acquire_many(options.limits.connections);
        if tokio::time::timeout(options.drain_timeout, all_closed).await.is_err() {
            tracing::warn!("the drain timeout has passed; closing the remaining connections");
        }
        drop(acceptor);
        drop(shared);
        let joined =
            tokio::task::spawn_blocking(|| threads.into_iter().for_each(|t| drop(t.join())));
        joined.await.ok();
        ended.cancel();
        _ = tokio::join!(
            hand_over(recording, "Redis"),
            hand_over(sending, "the receiver of usage events"),
            OptionFuture::from(
                exporting.map(|task| tokio::time::timeout(LAST_SPANS_TIMEOUT, task))
            ),
            OptionFuture::from(redis.map(LinkThread::stop))
        );
        if let Some(written) = log_written {
            tokio::time::timeout(Duration::from_secs(1), written).await.ok();
        }
        Ok(())
    }
}

/// Waits for a task that hands over the last of the usage.
async fn hand_over(task: Option<tokio::task::JoinHandle<()>>, to: &str) {
    let Some(mut task) = task else { return };
    if tokio::time::timeout(LAST_USAGE_TIMEOUT, &mut task).await.is_err() {
        task.abort();
        tracing::error!(
            "this gateway stops with usage that {to} has not confirmed, and that may be lost"
        );
    }
}

/// Dropping the returned sender ends the worker, and any connections that it still serves.
fn spawn_worker(
    number: usize,
    shared: Arc<Shared>,
) -> io::Result<(mpsc::UnboundedSender<Accepted>, JoinHandle<()>)> {
    let (sender, mut connections) = mpsc::unbounded_channel();
    let (started, starting) = std::sync::mpsc::channel();
    let thread = std::thread::Builder::new().name(format!("worker-{number}")).spawn(move || {
        match tokio::runtime::Builder::new_current_thread()
            .enable_all()
            .event_interval(batching::TASKS_PER_POLL)
            .build_local(Default::default())
        {
            Ok(runtime) => {
                drop(started);
                runtime.block_on(async {
                    let worker = Worker::start(number, shared);
                    while let Some(accepted) = connections.recv().await {
                        tokio::task::spawn_local(listener::serve(accepted, worker.clone()));
                    }
                });
                // A name lookup may hang, and nothing waits for it any more.
                runtime.shutdown_background();
            }
            Err(error) => drop(started.send(error)),
        }
    })?;
    starting.recv().map_or(Ok((sender, thread)), Err)
}

struct Acceptor<'a> {
    workers: Vec<mpsc::UnboundedSender<Accepted>>,
    slots: Arc<Semaphore>,
    closing: CancellationToken,
    metrics: &'a Metrics,
}

impl Acceptor<'_> {
    /// Hands connections to the workers in turn.
    async fn admit(&self, listener: TcpListener, port: Port, tls: Option<TlsAcceptor>) {
        for worker in self.workers.iter().cycle() {
            let accepted = listener.accept().await.and_then(|(s, peer)| Ok((s.into_std()?, peer)));
            let bytes = memory::CONNECTION + usize::from(tls.is_some()) * memory::TLS;
            let memory = self.metrics.memory.reserve(bytes, Priority::Connection);
            match (accepted, self.slots.clone().try_acquire_owned().ok().zip(memory)) {
                (Ok((socket, peer)), Some((slot, memory))) => {
                    let (tls, closing) = (tls.clone(), self.closing.clone());
                    worker.send(Accepted { socket, peer, port, tls, slot, memory, closing }).ok();
                }
                (Ok((mut socket, _)), None) => {
                    let refusal = Refusal::TooManyConnections;
                    self.metrics.unrouted.count_refusal(refusal.reason());
                    if tls.is_none() {
                        socket.write_all(refusal.to_http1_response().as_bytes()).ok();
                        socket.shutdown(std::net::Shutdown::Write).ok();
                    }
                }
                (Err(error), _) => {
                    tracing::warn!(%error, "cannot accept a connection");
                    tokio::time::sleep(Duration::from_millis(50)).await;
                }
            }
        }
    }
}

fn listen(address: SocketAddr) -> Result<TcpListener, Error> {
    let bound = || {
        let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
        socket.set_reuseaddr(true)?;
        socket.bind(address)?;
        socket.listen(4096)
    };
    bound().map_err(|error| Error::Listen(address, error))
}
