//! A connection to Redis in any of its topologies, and running a script on it.

use std::fmt::Display;
use std::sync::LazyLock;

use redis::aio::MultiplexedConnection;
use redis::cluster_async::ClusterConnection;
use redis::{
    Cmd, ErrorKind, FromRedisValue, RedisError, RedisResult, RedisWrite, Script, ServerErrorKind,
    ToRedisArgs,
};

/// A script's source, and its digest.
pub(super) type Lua = LazyLock<(&'static str, Script)>;

pub(super) fn lua(source: &'static str) -> (&'static str, Script) {
    (source, Script::new(source))
}

pub(super) fn malformed_reply() -> RedisError {
    (ErrorKind::UnexpectedReturnType, "a script's reply has the wrong form").into()
}

#[derive(Clone)]
pub(crate) enum Connection {
    /// To a server that has all the keys.
    Standalone(MultiplexedConnection),
    /// To a proxy for a cluster.
    ClusterProxy(MultiplexedConnection),
    Cluster(ClusterConnection),
}

impl Connection {
    /// If not, a script can use only one key.
    pub(super) fn has_all_keys(&self) -> bool {
        matches!(self, Self::Standalone(_))
    }

    pub(super) async fn query<T: FromRedisValue>(&self, command: &Cmd) -> RedisResult<T> {
        match self.clone() {
            Self::Standalone(mut server) | Self::ClusterProxy(mut server) => {
                command.query_async(&mut server).await
            }
            Self::Cluster(mut cluster) => command.query_async(&mut cluster).await,
        }
    }

    pub(super) async fn evaluate<T: FromRedisValue>(
        &self,
        lua: &Lua,
        keys: &[impl Display],
        arguments: &impl ToRedisArgs,
    ) -> RedisResult<T> {
        let (source, script) = &**lua;
        let command = |name: &str, script: &str| {
            let mut command =
                Cmd::with_capacity(3 + keys.len() + arguments.num_of_args(), 192 * keys.len());
            command.arg(name).arg(script).arg(keys.len());
            keys.iter().for_each(|key| command.write_arg_fmt(key));
            command.arg(arguments).take()
        };
        let by_digest = command("EVALSHA", script.get_hash());
        match self.query(&by_digest).await {
            Err(error) if error.kind() == ErrorKind::Server(ServerErrorKind::NoScript) => {
                match self {
                    Self::Standalone(_) | Self::ClusterProxy(_) => {
                        self.query::<()>(redis::cmd("SCRIPT").arg("LOAD").arg(source)).await?;
                        self.query(&by_digest).await
                    }
                    // `SCRIPT LOAD` goes to every node, and would fail if any node were down.
                    Self::Cluster(_) => self.query(&command("EVAL", source)).await,
                }
            }
            result => result,
        }
    }
}
