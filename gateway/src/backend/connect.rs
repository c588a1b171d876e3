use std::io;
use std::net::SocketAddr;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use tokio::net::TcpStream;
use tokio::time::timeout;
use tokio_rustls::TlsConnector;

use super::{Failure, Resolver, Upstream};
use crate::crypto::Socket;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);

/// `protocol` is what to ask for in a TLS handshake.
pub(super) async fn open(
    upstream: &Upstream,
    protocol: &[u8],
    resolver: &Resolver,
) -> Result<Socket, Failure> {
    let addresses = resolver.resolve(&upstream.name, upstream.port).await?;
    let socket = connect(addresses).await.map_err(Failure::Connect)?;
    let Some((config, name)) = &upstream.tls else { return Ok(Socket::Left(socket)) };
    let connector = TlsConnector::from(config.clone());
    let securing = connector.with_alpn(vec![protocol.into()]).connect(name.clone(), socket);
    let socket = timeout(CONNECT_TIMEOUT, securing).await.unwrap_or_else(|late| Err(late.into()));
    Ok(Socket::Right(Box::new(socket.map_err(Failure::Tls)?.into())))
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
