use std::rc::Rc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use redis::aio::MultiplexedConnection;
use redis::{AsyncConnectionConfig, Client, RedisResult, Script, TlsCertificates};
use tokio::sync::watch;

use super::{Charge, Receipt, Usage};
use crate::Redis;
use crate::telemetry::Metrics;

const HEARTBEAT: Duration = Duration::from_millis(500);
const PATIENCE: Duration = Duration::from_secs(2);

static TAKE: LazyLock<Script> = LazyLock::new(|| Script::new(include_str!("take.lua")));

#[derive(Clone)]
pub(super) struct Server {
    client: Client,
    timeout: Duration,
    required: bool,
}

impl Server {
    /// An error never quotes the URL, which may hold a password.
    pub(super) fn new(options: &Redis) -> Result<Self, String> {
        let url = options.url.trim().replacen(
            "valkey",
            "redis",
            usize::from(options.url.starts_with("valkey")),
        );
        let client = match &options.ca_file {
            None => Client::open(url),
            Some(path) => {
                let pem =
                    std::fs::read(path).map_err(|error| format!("{}: {error}", path.display()))?;
                Client::build_with_tls(
                    url,
                    TlsCertificates { client_tls: None, root_cert: Some(pem) },
                )
            }
        };
        let shape = "write a URL like redis://:PASSWORD@HOST:6379/0, with rediss:// for TLS";
        Ok(Self {
            client: client.map_err(|_| shape)?,
            timeout: options.timeout,
            required: options.required,
        })
    }
}

#[derive(Clone)]
enum State {
    Connecting,
    Up(MultiplexedConnection),
    Down,
}

/// A worker's connection. A heartbeat keeps it, so that calls never wait on one that is down.
pub(super) struct Link {
    server: Server,
    state: watch::Sender<State>,
}

impl Link {
    pub(super) fn start(server: Server, metrics: Arc<Metrics>) -> Rc<Self> {
        let link = Rc::new(Self { server, state: watch::Sender::new(State::Connecting) });
        let kept = link.clone();
        tokio::task::spawn_local(async move {
            loop {
                let Err(error) = kept.stay_connected(&metrics).await;
                if !matches!(kept.state.send_replace(State::Down), State::Down) {
                    tracing::warn!(%error, "Redis is away");
                }
                metrics.redis_up.store(false, Relaxed);
                tokio::time::sleep(HEARTBEAT).await;
            }
        });
        link
    }

    pub(super) fn is_required(&self) -> bool {
        self.server.required
    }

    async fn stay_connected(&self, metrics: &Metrics) -> RedisResult<std::convert::Infallible> {
        let patience = Some(PATIENCE.max(self.server.timeout));
        let config = AsyncConnectionConfig::new()
            .set_connection_timeout(patience)
            .set_response_timeout(patience);
        let mut connection =
            self.server.client.get_multiplexed_async_connection_with_config(&config).await?;
        loop {
            redis::cmd("PING").exec_async(&mut connection).await?;
            self.state.send_replace(State::Up(connection.clone()));
            metrics.redis_up.store(true, Relaxed);
            tokio::time::sleep(HEARTBEAT).await;
        }
    }

    /// `None` if Redis gave no answer in time.
    pub(super) async fn take(&self, charges: &[Charge<'_>]) -> Option<Receipt> {
        let mut script = TAKE.prepare_invoke();
        for Charge { limit, subject, calls, period, left, .. } in charges {
            script.key(format!("keygate:{limit}:{subject}"));
            script.arg(calls).arg(period.unwrap_or(0)).arg(left.unwrap_or(0));
        }
        let asking = async {
            let mut state = self.state.subscribe();
            let state =
                state.wait_for(|state| !matches!(state, State::Connecting)).await.ok()?.clone();
            let State::Up(mut connection) = state else { return None };
            let answer: RedisResult<Vec<i64>> = script.invoke_async(&mut connection).await;
            answer.inspect_err(|error| tracing::debug!(%error, "Redis did not count a call")).ok()
        };
        let answer = tokio::time::timeout(self.server.timeout, asking).await.ok()??;
        let (charged, pairs) =
            answer.split_first().filter(|(_, pairs)| pairs.len() == 2 * charges.len())?;
        let usage = pairs.chunks_exact(2).zip(charges).map(|(pair, charge)| Usage {
            used: pair[0].unsigned_abs(),
            left: charge.period.map(|_| pair[1]),
        });
        Some(Receipt { charged: *charged == 1, usage: usage.collect() })
    }
}
