use std::io;
use std::net::SocketAddr;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, SystemTime};

use tokio::net::TcpStream;
use tokio::time::timeout;
use tokio_rustls::TlsConnector;

use super::error::BackendError;
use super::resolve::Resolver;
use super::upstream::Upstream;
use crate::memory::{self, Budget, Reservation};
use crate::options::Options;
use crate::socket::{self, Socket};

pub(super) const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);

pub(super) struct Connector {
    resolver: Resolver,
    pub memory: &'static Budget,
}

impl Connector {
    pub(super) fn new(options: &Options, memory: &'static Budget) -> Self {
        Self { resolver: Resolver::new(options), memory }
    }

    /// `protocol` is the ALPN protocol to offer in a TLS handshake.
    pub(super) async fn open(
        &self,
        upstream: &Upstream,
        protocol: &[u8],
    ) -> Result<(Socket, Reservation), BackendError> {
        let memory =
            self.memory.count(memory::CONNECTION + usize::from(upstream.is_tls()) * memory::TLS);
        let addresses =
            self.resolver.resolve(&upstream.name, upstream.port, &upstream.last_good).await?;
        let socket =
            connect(addresses).await.map_err(|why| BackendError::Connect(why.to_string()))?;
        let Some((config, name)) = &upstream.tls else { return Ok((Socket::Left(socket), memory)) };
        // In TLS 1.3 the backend would refuse the certificate only after the handshake, which looks
        // like any other closed connection.
        if upstream.expiry.is_some_and(|expiry| expiry < SystemTime::now()) {
            return Err(BackendError::Tls("the Api's client certificate has expired".into()));
        }
        let connector = TlsConnector::from(config.clone());
        let securing = connector.with_alpn(vec![protocol.into()]).connect(name.clone(), socket);
        let socket =
            timeout(CONNECT_TIMEOUT, securing).await.unwrap_or_else(|elapsed| Err(elapsed.into()));
        let mut socket = socket.map_err(|why| BackendError::Tls(why.to_string()))?;
        socket.get_mut().1.set_buffer_limit(socket::TLS_BUFFER);
        Ok((Socket::Right(Box::new(socket.into())), memory))
    }
}

/// Tries each address. Each connection starts at a different address of the preferred family, which
/// spreads connections over a headless Service.
async fn connect(mut addresses: Vec<SocketAddr>) -> io::Result<TcpStream> {
    static ROTATION: AtomicUsize = AtomicUsize::new(0);
    let preferred = addresses.iter().take_while(|a| a.is_ipv4() == addresses[0].is_ipv4()).count();
    addresses[..preferred].rotate_left(ROTATION.fetch_add(1, Relaxed) % preferred.max(1));
    let mut last_error = io::ErrorKind::NotFound.into();
    for address in addresses {
        match timeout(CONNECT_TIMEOUT, TcpStream::connect(address)).await {
            Ok(Ok(socket)) => return socket::tune(&socket).map(|()| socket),
            Ok(Err(error)) => last_error = error,
            Err(elapsed) => last_error = elapsed.into(),
        }
    }
    Err(last_error)
}
