//! One client connection: TLS, the choice of HTTP version, and its calls.

mod client_auth;
mod http1;
mod http2;
mod linger;
mod tls;

use std::io;
use std::net::SocketAddr;
use std::pin::pin;
use std::rc::Rc;
use std::time::Duration;

use keygate_policy::ClientCertificate;
use tokio::net::TcpStream;
use tokio::sync::OwnedSemaphorePermit;
use tokio_rustls::TlsAcceptor;
use tokio_util::sync::CancellationToken;

pub use self::tls::Certificate;
use crate::activity::{Activity, Watchdog, WatchedSocket};
use crate::call::{Client, Port};
use crate::memory::{Priority, Reservation};
use crate::socket::{self, Socket};
use crate::worker::Worker;

pub(crate) struct Accepted {
    pub socket: std::net::TcpStream,
    pub peer: SocketAddr,
    pub port: Port,
    pub tls: Option<TlsAcceptor>,
    pub slot: OwnedSemaphorePermit,
    pub memory: Reservation,
    /// Cancelled when open connections are to finish their calls and close.
    pub closing: CancellationToken,
}

pub(crate) async fn serve(
    Accepted { socket, peer, port, tls, slot: _slot, mut memory, closing }: Accepted,
    worker: Rc<Worker>,
) {
    memory.mark_baseline();
    let limits = &worker.shared.options.limits;
    let activity = Rc::new(Activity::default());
    let mut client = Client::new(Some(peer.ip()), port, activity.clone(), worker.clone());
    let opening = Box::pin(tokio::time::timeout(limits.header_timeout, open(socket, tls)));
    let Some(Ok(Ok((socket, is_http2)))) = closing.run_until_cancelled(opening).await else {
        return;
    };
    if let Socket::Right(tls) = &socket {
        let chain = tls.get_ref().1.peer_certificates().unwrap_or_default();
        client.certificate = ClientCertificate::new(chain.iter().map(|der| der.to_vec()));
        // rustls holds a copy.
        let bytes = chain.iter().map(|der| der.len()).sum::<usize>()
            + client.certificate.as_ref().map_or(0, |own| own.bytes());
        if !memory.grow_to(memory.bytes() + bytes, Priority::Connection) {
            return;
        }
        memory.mark_baseline();
    }

    let socket = WatchedSocket { socket, activity: activity.clone() };
    let mut watchdog = Watchdog::new(&activity, limits, &closing);
    if is_http2 {
        Box::pin(http2::serve(socket, memory, client, watchdog)).await;
    } else {
        watchdog.supervise(pin!(http1::serve(socket, memory, client))).await;
    }
}

/// Returns the socket, and whether the client speaks HTTP/2.
async fn open(socket: std::net::TcpStream, tls: Option<TlsAcceptor>) -> io::Result<(Socket, bool)> {
    let socket = TcpStream::from_std(socket)?;
    socket::tune(&socket)?;
    let Some(tls) = tls else {
        let is_http2 = starts_with_preface(&socket).await?;
        return Ok((Socket::Left(socket), is_http2));
    };
    let mut socket = tls.accept(socket).await?;
    socket.get_mut().1.set_buffer_limit(socket::TLS_BUFFER);
    let is_http2 = socket.get_ref().1.alpn_protocol() == Some(b"h2");
    Ok((Socket::Right(Box::new(socket.into())), is_http2))
}

/// Whether a plain connection starts as HTTP/2 does. An HTTP/1.1 method may start the same, as `PRINT` does.
async fn starts_with_preface(socket: &TcpStream) -> io::Result<bool> {
    const PREFACE: &[u8] = b"PRI * HTTP/2.0";
    let mut start = [0; PREFACE.len()];
    // `peek` does not wait while any byte is unread, so this polls for a preface that arrives in
    // pieces.
    for pause in (0..10).map(|doublings| Duration::from_millis(1 << doublings)) {
        let length = socket.peek(&mut start).await?;
        if length == 0 || length == PREFACE.len() || !PREFACE.starts_with(&start[..length]) {
            break;
        }
        tokio::time::sleep(pause).await;
    }
    Ok(start == PREFACE)
}
