//! Finding the Redis server that takes writes: standalone, behind a Sentinel, or in a cluster.

use std::collections::HashMap;
use std::net::IpAddr;
use std::time::Duration;

use futures::future::join_all;
use redis::aio::MultiplexedConnection;
use redis::cluster::{ClusterClientBuilder, NodeAddress};
use redis::{
    AsyncConnectionConfig, ConnectionAddr, ConnectionInfo, ErrorKind, FromRedisValue, RedisError,
    RedisResult, ServerErrorKind, Value,
};

use super::connection::Connection;
use super::settings::{Address, Sentinels, Settings};

/// The timeout for every command other than a call's charge.
pub(super) const COMMAND_TIMEOUT: Duration = Duration::from_secs(2);
/// How long a cluster's client awaits a reply. The heartbeat gives up on a silent node before that.
const MAX_WAIT: Duration = Duration::from_secs(60);
const SENTINEL_POLL: Duration = Duration::from_millis(500);

pub(super) async fn with_timeout<T>(
    limit: Duration,
    work: impl Future<Output = RedisResult<T>>,
) -> RedisResult<T> {
    let timed_out =
        || std::io::Error::new(std::io::ErrorKind::TimedOut, "it did not answer in time");
    tokio::time::timeout(limit, work).await.unwrap_or_else(|_| Err(timed_out().into()))
}

/// Opens a connection, and checks that it can count a call. `known` holds the other cluster nodes
/// that were last seen, which are tried in turn if `server` is unreachable.
pub(super) async fn open(
    settings: &Settings,
    server: ConnectionInfo,
    known: &mut Vec<Address>,
) -> RedisResult<Connection> {
    let mut reached = single(settings, server.clone()).await.map(|single| (single, server));
    for other in known.iter().map(|address| settings.at(address.clone())) {
        if reached.as_ref().is_err_and(RedisError::is_io_error)
            && let Ok(single) = single(settings, other.clone()).await
        {
            reached = Ok((single, other));
        }
    }
    let (single, server) = reached?;
    with_timeout(4 * COMMAND_TIMEOUT, detect_topology(settings, single, server, known)).await
}

async fn detect_topology(
    settings: &Settings,
    mut single: MultiplexedConnection,
    server: ConnectionInfo,
    known: &mut Vec<Address>,
) -> RedisResult<Connection> {
    let standalone = Connection::Standalone(single.clone());
    let Err(error) = standalone.probe().await else { return Ok(standalone) };
    let connection = match error.kind() {
        ErrorKind::Server(ServerErrorKind::CrossSlot | ServerErrorKind::Moved) => {
            match redis::cmd("CLUSTER")
                .arg("SLOTS")
                .query_async::<Vec<Vec<Value>>>(&mut single)
                .await
            {
                Ok(slots) => {
                    *known = slots.iter().flatten().filter_map(node).collect();
                    let host_names = host_names(server.addr(), known).await;
                    cluster(settings, server, host_names).await?
                }
                // A proxy in front of a cluster routes each command itself.
                Err(_) => Connection::ClusterProxy(single),
            }
        }
        // The server may be a replica, which knows its master.
        _ => match redis::cmd("ROLE")
            .query_async::<(String, String, u16, Value, Value)>(&mut single)
            .await
        {
            Ok((_, host, port, ..)) => {
                let master = self::single(settings, settings.at((host, port))).await;
                Connection::Standalone(master.map_err(|_| error)?)
            }
            Err(_) => return Err(error),
        },
    };
    connection.probe().await.map(|()| connection)
}

/// Parses one item of a range in `CLUSTER SLOTS`. `None` if the item is not a node.
fn node(item: &Value) -> Option<Address> {
    let [host, port, ..] = item.as_sequence()? else { return None };
    String::from_redis_value_ref(host).ok().zip(u16::from_redis_value_ref(port).ok())
}

async fn single(settings: &Settings, server: ConnectionInfo) -> RedisResult<MultiplexedConnection> {
    let config = AsyncConnectionConfig::new()
        .set_connection_timeout(Some(COMMAND_TIMEOUT))
        .set_response_timeout(None);
    settings.client(server)?.get_multiplexed_async_connection_with_config(&config).await
}

async fn cluster(
    settings: &Settings,
    server: ConnectionInfo,
    host_names: HashMap<NodeAddress, NodeAddress>,
) -> RedisResult<Connection> {
    let mut builder = ClusterClientBuilder::new([server])
        .node_address_map(host_names)
        .connection_timeout(COMMAND_TIMEOUT)
        .response_timeout(MAX_WAIT)
        .retries(3)
        .min_retry_wait(10)
        .max_retry_wait(100);
    if let Some(certificates) = &settings.certificates {
        builder = builder.certs(certificates.clone());
    }
    Ok(Connection::Cluster(builder.build()?.get_async_connection().await?))
}

/// A managed cluster lists its nodes by IP address, though its certificate is for its host name. So
/// this maps each node at one of that name's addresses to the name.
async fn host_names(
    server: &ConnectionAddr,
    nodes: &[Address],
) -> HashMap<NodeAddress, NodeAddress> {
    let ConnectionAddr::TcpTls { host: name, .. } = server else { return HashMap::new() };
    let own = tokio::net::lookup_host((name.as_str(), 0)).await.into_iter().flatten();
    let own: Vec<IpAddr> = own.map(|address| address.ip()).collect();
    let at_name =
        nodes.iter().filter(|(host, _)| host.parse().is_ok_and(|host| own.contains(&host)));
    let renamed = |(host, port): &Address| {
        (NodeAddress::new(host.as_str(), *port), NodeAddress::new(name.as_str(), *port))
    };
    at_name.map(renamed).collect()
}

/// Asks Sentinels for the master's address, and keeps its connections to them open.
#[derive(Default)]
pub(super) struct SentinelClient(Vec<Option<MultiplexedConnection>>);

impl SentinelClient {
    /// Asks all Sentinels, and returns the address from the first in the list that gives one.
    pub(super) async fn master(
        &mut self,
        settings: &Settings,
        sentinels: &Sentinels,
    ) -> RedisResult<Address> {
        self.0.resize(sentinels.addresses.len(), None);
        let queries = self.0.iter_mut().zip(&sentinels.addresses).map(|(kept, address)| {
            with_timeout(
                COMMAND_TIMEOUT,
                query_master(kept, settings.at(address.clone()), settings, sentinels),
            )
        });
        let results = join_all(queries).await.into_iter();
        results.reduce(Result::or).unwrap_or_else(|| Err(unknown_master()))
    }

    /// Returns as soon as the Sentinels name another master. The old master accepts writes for some
    /// seconds more, and then loses them.
    pub(super) async fn new_master(
        &mut self,
        settings: &Settings,
        old: Option<Address>,
    ) -> RedisError {
        let Some((sentinels, old)) = settings.sentinels.as_ref().zip(old) else {
            return std::future::pending().await;
        };
        while !self.master(settings, sentinels).await.is_ok_and(|now| now != old) {
            tokio::time::sleep(SENTINEL_POLL).await;
        }
        std::io::Error::other("the Sentinels have chosen another master").into()
    }
}

async fn query_master(
    kept: &mut Option<MultiplexedConnection>,
    sentinel: ConnectionInfo,
    settings: &Settings,
    sentinels: &Sentinels,
) -> RedisResult<Address> {
    let mut connection = match kept.take() {
        Some(connection) => connection,
        None => {
            let with =
                |credentials| single(settings, sentinel.clone().set_redis_settings(credentials));
            // A Sentinel that needs no password refuses a client that sends one.
            match with(sentinels.credentials.clone()).await {
                Err(error) if !error.is_io_error() => with(Default::default()).await?,
                opened => opened?,
            }
        }
    };
    let mut command = redis::cmd("SENTINEL");
    command.arg("GET-MASTER-ADDR-BY-NAME").arg(&sentinels.master_name);
    let master: Option<Address> = command.query_async(&mut connection).await?;
    *kept = Some(connection);
    master.ok_or_else(unknown_master)
}

fn unknown_master() -> RedisError {
    (ErrorKind::InvalidClientConfig, "the Sentinel knows no master of that name").into()
}
