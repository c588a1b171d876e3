//! TLS, for both sides.

use std::sync::Arc;

use rustls::crypto::CryptoProvider;
use rustls::{ConfigBuilder, ConfigSide, WantsVerifier, WantsVersions};
use tokio::net::TcpStream;
use tokio_rustls::TlsStream;
use tokio_util::either::Either;

/// A connection, plain or secured.
pub(crate) type Socket = Either<TcpStream, Box<TlsStream<TcpStream>>>;

/// Named outright: rustls cannot choose when a build links two.
pub(crate) fn provider() -> Arc<CryptoProvider> {
    Arc::new(rustls::crypto::aws_lc_rs::default_provider())
}

pub(crate) fn builder<Side: ConfigSide>(
    start: fn(Arc<CryptoProvider>) -> ConfigBuilder<Side, WantsVersions>,
) -> ConfigBuilder<Side, WantsVerifier> {
    start(provider()).with_safe_default_protocol_versions().expect("aws-lc has TLS 1.2 and 1.3")
}
