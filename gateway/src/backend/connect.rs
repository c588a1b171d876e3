use std::io;
use std::net::SocketAddr;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use hyper::client::conn::{http1, http2};
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio::task::spawn_local;
use tokio::time::timeout;
use tokio_rustls::TlsConnector;

use super::pool::Sender;
use super::{Failure, Resolver, Upstream};
use crate::worker::OnThisThread;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);

pub(super) async fn open(
    upstream: &Upstream,
    http2: bool,
    resolver: &Resolver,
) -> Result<Sender, Failure> {
    let addresses = resolver.resolve(&upstream.name, upstream.port).await?;
    let socket = connect(addresses).await.map_err(Failure::Connect)?;
    let Some((config, name)) = &upstream.tls else { return handshake(socket, http2).await };
    let protocol = if http2 { b"h2".to_vec() } else { b"http/1.1".to_vec() };
    let connector = TlsConnector::from(config.clone());
    let securing = connector.with_alpn(vec![protocol]).connect(name.clone(), socket);
    let socket = timeout(CONNECT_TIMEOUT, securing).await.unwrap_or_else(|late| Err(late.into()));
    handshake(socket.map_err(Failure::Tls)?, http2).await
}

/// Tries each address. Connections start at different ones of the preferred family, which spreads
/// them over a headless Service.
async fn connect(mut addresses: Vec<SocketAddr>) -> io::Result<TcpStream> {
    static TURN: AtomicUsize = AtomicUsize::new(0);
    let preferred = addresses.iter().take_while(|a| a.is_ipv4() == addresses[0].is_ipv4()).count();
    addresses[..preferred].rotate_left(TURN.fetch_add(1, Relaxed) % preferred.max(1));
    let mut failure = io::ErrorKind::NotFound.into();
    for address in addresses {
        match timeout(CONNECT_TIMEOUT, TcpStream::connect(address)).await {
            Ok(Ok(socket)) => return socket.set_nodelay(true).map(|()| socket),
            Ok(Err(error)) => failure = error,
            Err(late) => failure = late.into(),
        }
    }
    Err(failure)
}

async fn handshake<T>(socket: T, http2: bool) -> Result<Sender, Failure>
where
    T: AsyncRead + AsyncWrite + Unpin + Send + 'static,
{
    let socket = TokioIo::new(socket);
    if http2 {
        let (sender, connection) =
            http2::Builder::new(OnThisThread).timer(TokioTimer::new()).handshake(socket).await?;
        spawn_local(connection);
        return Ok(Sender::Http2(sender));
    }
    // Most requests are a head alone, for which `send` costs the kernel less than `writev`.
    let (sender, connection) = http1::Builder::new().writev(false).handshake(socket).await?;
    spawn_local(connection.with_upgrades());
    Ok(Sender::Http1(sender))
}
