//! Finding the server that takes writes: alone, behind a Sentinel, or in a cluster.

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

use super::scripts::Connection;
use super::settings::{Address, Sentinels, Settings};

/// How long Redis may take over anything but a call's charge.
pub(super) const PATIENCE: Duration = Duration::from_secs(2);
/// How long an answer is still waited for after its call has gone on without it.
pub(super) const LONGEST_WAIT: Duration = Duration::from_secs(60);

pub(super) async fn patiently<T>(
    limit: Duration,
    work: impl Future<Output = RedisResult<T>>,
) -> RedisResult<T> {
    let late = || std::io::Error::new(std::io::ErrorKind::TimedOut, "it did not answer in time");
    tokio::time::timeout(limit, work).await.unwrap_or_else(|_| Err(late().into()))
}

/// A connection on which a call has been counted. `known` holds the other servers that were last
/// heard of, which are asked in turn if this one is gone.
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
    patiently(4 * PATIENCE, explore(settings, single, server, known)).await
}

async fn explore(
    settings: &Settings,
    mut single: MultiplexedConnection,
    server: ConnectionInfo,
    known: &mut Vec<Address>,
) -> RedisResult<Connection> {
    let whole = Connection::Whole(single.clone());
    let Err(error) = whole.probe().await else { return Ok(whole) };
    let connection = match error.kind() {
        ErrorKind::Server(ServerErrorKind::CrossSlot | ServerErrorKind::Moved) => {
            match redis::cmd("CLUSTER")
                .arg("SLOTS")
                .query_async::<Vec<Vec<Value>>>(&mut single)
                .await
            {
                Ok(slots) => {
                    *known = slots.iter().flatten().filter_map(node).collect();
                    let names = names(server.addr(), known).await;
                    cluster(settings, server, names).await?
                }
                // A proxy in front of a cluster routes each command itself.
                Err(_) => Connection::Sharded(single),
            }
        }
        // A replica knows its master.
        _ => match redis::cmd("ROLE")
            .query_async::<(String, String, u16, Value, Value)>(&mut single)
            .await
        {
            Ok((_, host, port, ..)) => {
                let master = self::single(settings, settings.at((host, port))).await;
                Connection::Whole(master.map_err(|_| error)?)
            }
            Err(_) => return Err(error),
        },
    };
    connection.probe().await.map(|()| connection)
}

/// One of the items that `CLUSTER SLOTS` gives for a range, if that is a node.
fn node(item: &Value) -> Option<Address> {
    let [host, port, ..] = item.as_sequence()? else { return None };
    String::from_redis_value_ref(host).ok().zip(u16::from_redis_value_ref(port).ok())
}

async fn single(settings: &Settings, server: ConnectionInfo) -> RedisResult<MultiplexedConnection> {
    let config = AsyncConnectionConfig::new()
        .set_connection_timeout(Some(PATIENCE))
        .set_response_timeout(None);
    settings.client(server)?.get_multiplexed_async_connection_with_config(&config).await
}

async fn cluster(
    settings: &Settings,
    server: ConnectionInfo,
    names: HashMap<NodeAddress, NodeAddress>,
) -> RedisResult<Connection> {
    let mut builder = ClusterClientBuilder::new([server])
        .node_address_map(names)
        .connection_timeout(PATIENCE)
        .response_timeout(LONGEST_WAIT)
        .retries(3)
        .min_retry_wait(10)
        .max_retry_wait(100);
    if let Some(certificates) = &settings.certificates {
        builder = builder.certs(certificates.clone());
    }
    Ok(Connection::Cluster(builder.build()?.get_async_connection().await?))
}

/// A managed cluster lists its nodes by address, though its certificate is for its name. Those that
/// are at that name's address are called by the name.
async fn names(server: &ConnectionAddr, nodes: &[Address]) -> HashMap<NodeAddress, NodeAddress> {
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

/// Asks Sentinels who the master is, over connections that it keeps.
#[derive(Default)]
pub(super) struct SentinelClient(Vec<Option<MultiplexedConnection>>);

impl SentinelClient {
    /// What the first in the list that answers says.
    pub(super) async fn master(
        &mut self,
        settings: &Settings,
        sentinels: &Sentinels,
    ) -> RedisResult<Address> {
        self.0.resize(sentinels.addresses.len(), None);
        let asking = self.0.iter_mut().zip(&sentinels.addresses).map(|(kept, address)| {
            patiently(PATIENCE, ask(kept, settings.at(address.clone()), settings, sentinels))
        });
        let answers = join_all(asking).await.into_iter();
        answers.reduce(Result::or).unwrap_or_else(|| Err(unknown_master()))
    }
}

async fn ask(
    kept: &mut Option<MultiplexedConnection>,
    sentinel: ConnectionInfo,
    settings: &Settings,
    sentinels: &Sentinels,
) -> RedisResult<Address> {
    let mut connection = match kept.take() {
        Some(connection) => connection,
        None => {
            let with = |login| single(settings, sentinel.clone().set_redis_settings(login));
            // One that needs no password refuses any.
            match with(sentinels.login.clone()).await {
                Err(error) if !error.is_io_error() => with(Default::default()).await?,
                opened => opened?,
            }
        }
    };
    let mut question = redis::cmd("SENTINEL");
    question.arg("GET-MASTER-ADDR-BY-NAME").arg(&sentinels.master_name);
    let master: Option<Address> = question.query_async(&mut connection).await?;
    *kept = Some(connection);
    master.ok_or_else(unknown_master)
}

fn unknown_master() -> RedisError {
    (ErrorKind::InvalidClientConfig, "the Sentinel knows no master of that name").into()
}
