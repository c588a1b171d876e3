//! Accepting connections, and draining them.

mod activity;
mod connection;
mod http1;
mod http2;
mod tls;

use std::io::{self, Write};
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use prometheus_client::registry::Registry;
use tokio::net::{TcpListener, TcpSocket};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc};
use tokio_rustls::TlsAcceptor;
use tokio_util::sync::CancellationToken;

pub(crate) use self::activity::{Activity, OpenCall};
pub(crate) use self::connection::serve;
use self::tls::Certificate;
use crate::call::Refusal;
use crate::counters::SharedCounters;
use crate::telemetry::{LogSink, Metrics};
use crate::worker::{self, Shared};
use crate::{Feed, Options};

/// How long an unwanted body is skipped. A client that is cut off while it sends loses its answer.
const LINGER: Duration = Duration::from_secs(5);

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

pub(crate) struct Accepted {
    socket: std::net::TcpStream,
    peer: SocketAddr,
    tls: Option<TlsAcceptor>,
    slot: OwnedSemaphorePermit,
    /// Cancelled when open connections are to finish their calls and close.
    closing: CancellationToken,
}

/// A gateway whose ports are bound. It answers 503 until its [`Feed`] has a snapshot.
pub struct Gateway {
    options: Options,
    feed: Feed,
    counters: SharedCounters,
    plain: TcpListener,
    secure: Option<(TcpListener, Arc<Certificate>)>,
}

impl Gateway {
    pub fn bind(options: Options, registry: &mut Registry) -> Result<Self, Error> {
        let metrics = Metrics::register(registry, &options);
        let secure = options.tls.as_ref().map(|tls| {
            Ok((listen(tls.listen)?, Certificate::load(tls).map_err(Error::Certificate)?))
        });
        Ok(Self {
            counters: SharedCounters::new(&options, metrics.clone()).map_err(Error::Redis)?,
            feed: Feed::new(&options, metrics),
            plain: listen(options.listen)?,
            secure: secure.transpose()?,
            options,
        })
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
        let Self { options, feed: Feed(current), counters, plain, secure } = self;
        let log = options.access_log.then(|| LogSink::start(current.metrics.clone()));
        let (log, log_written) = log.transpose().map_err(Error::Thread)?.unzip();
        let shared = Arc::new(Shared { options, current, counters, log });
        let options = &shared.options;
        let workers =
            (0..options.workers.get()).map(|number| worker::spawn(number, shared.clone()));
        let (workers, threads): (Vec<_>, Vec<_>) =
            workers.collect::<Result<_, _>>().map_err(Error::Thread)?;
        let door = Door {
            workers,
            slots: shared.current.metrics.connection_slots.clone(),
            closing: CancellationToken::new(),
            metrics: &shared.current.metrics,
        };
        let secure = async {
            let Some((listener, certificate)) = secure else { return std::future::pending().await };
            tokio::join!(door.admit(listener, Some(certificate.acceptor())), certificate.renew())
        };
        let withdrawn = async {
            stop.cancelled().await;
            shared.current.draining.store(true, Relaxed);
            tokio::time::sleep(options.shutdown_delay).await;
        };
        tokio::select! {
            () = door.admit(plain, None) => {}
            _ = secure => {}
            () = withdrawn => {}
        }

        door.closing.cancel();
        let all_closed = door.slots.acquire_many(options.limits.connections);
        if tokio::time::timeout(options.drain_timeout, all_closed).await.is_err() {
            tracing::warn!("the drain timeout has passed; closing the remaining connections");
        }
        drop(door);
        drop(shared);
        let ended =
            tokio::task::spawn_blocking(|| threads.into_iter().for_each(|t| drop(t.join())));
        ended.await.ok();
        if let Some(written) = log_written {
            tokio::time::timeout(Duration::from_secs(1), written).await.ok();
        }
        Ok(())
    }
}

struct Door<'a> {
    workers: Vec<mpsc::UnboundedSender<Accepted>>,
    slots: Arc<Semaphore>,
    closing: CancellationToken,
    metrics: &'a Metrics,
}

impl Door<'_> {
    /// Hands connections to the workers in turn.
    async fn admit(&self, listener: TcpListener, tls: Option<TlsAcceptor>) {
        for worker in self.workers.iter().cycle() {
            let accepted = listener.accept().await.and_then(|(s, peer)| Ok((s.into_std()?, peer)));
            match (accepted, self.slots.clone().try_acquire_owned()) {
                (Ok((socket, peer)), Ok(slot)) => {
                    let (tls, closing) = (tls.clone(), self.closing.clone());
                    worker.send(Accepted { socket, peer, tls, slot, closing }).ok();
                }
                (Ok((mut socket, _)), Err(_)) => {
                    let refusal = Refusal::TooManyConnections;
                    self.metrics.unrouted.count_refusal(refusal.reason());
                    if tls.is_none() {
                        socket.write_all(refusal.on_the_wire().as_bytes()).ok();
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
