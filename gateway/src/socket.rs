//! TCP and TLS, towards both clients and backends.

use std::sync::Arc;

use rustls::crypto::CryptoProvider;
use rustls::{ConfigBuilder, ConfigSide, WantsVerifier, WantsVersions};
use tokio::net::TcpStream;
use tokio_rustls::TlsStream;
use tokio_util::either::Either;

/// A connection, with or without TLS.
pub(crate) type Socket = Either<TcpStream, Box<TlsStream<TcpStream>>>;

/// How much TLS buffers while the peer does not read: one record.
pub(crate) const TLS_BUFFER: Option<usize> = Some(16 * 1024);

/// Sends small writes at once, and limits the unsent data that the kernel buffers. That data counts
/// against the pod's memory. With the limit, a completed write also shows that the peer is reading.
pub(crate) fn tune(socket: &TcpStream) -> std::io::Result<()> {
    #[cfg(target_os = "linux")]
    socket2::SockRef::from(socket).set_tcp_notsent_lowat(128 * 1024).ok();
    socket.set_nodelay(true)
}

/// The provider is named explicitly, since rustls cannot choose when a build links two.
pub(crate) fn tls_provider() -> Arc<CryptoProvider> {
    Arc::new(rustls::crypto::aws_lc_rs::default_provider())
}

pub(crate) fn tls_builder<Side: ConfigSide>(
    start: fn(Arc<CryptoProvider>) -> ConfigBuilder<Side, WantsVersions>,
) -> ConfigBuilder<Side, WantsVerifier> {
    start(tls_provider()).with_safe_default_protocol_versions().expect("aws-lc has TLS 1.2 and 1.3")
}
