//! One client connection: TLS, the choice of HTTP version, and its timeouts.

use std::io;
use std::pin::{Pin, pin};
use std::rc::Rc;
use std::time::Instant;

use hyper::server::conn::http2::Builder;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use tokio::net::TcpStream;
use tokio_rustls::TlsAcceptor;
use tokio_util::sync::CancellationToken;

use super::activity::{Lapse, Watchdog, Watched};
use super::{Accepted, Activity, http1, http2};
use crate::call::Client;
use crate::crypto::Socket;
use crate::worker::{OnThisThread, Worker};

pub(crate) async fn serve(
    Accepted { socket, peer, tls, slot: _slot, closing }: Accepted,
    worker: Rc<Worker>,
) {
    let limits = &worker.shared.options.limits;
    let activity = Rc::new(Activity::default());
    let client = Client::new(peer.ip(), tls.is_some(), activity.clone(), worker.clone());
    let opening = Box::pin(tokio::time::timeout(limits.header_timeout, open(socket, tls)));
    let Some(Ok(Ok((socket, is_http2)))) = closing.run_until_cancelled(opening).await else {
        return;
    };

    let socket = Watched { socket, activity: activity.clone() };
    let watchdog = Watchdog::new(&activity, limits, is_http2);
    if !is_http2 {
        let connection = pin!(http1::serve(socket, client));
        return supervise(connection, |_| activity.close(), watchdog, &closing).await;
    }
    let client = Rc::new(client);
    let service = service_fn(move |request| http2::answer(request, client.clone()));
    let mut connection = Box::pin(
        Builder::new(OnThisThread)
            .max_concurrent_streams(limits.streams)
            .max_header_list_size(limits.header_bytes)
            .serve_connection(TokioIo::new(socket), service),
    );
    supervise(connection.as_mut(), |c| c.graceful_shutdown(), watchdog, &closing).await;
}

/// Returns the socket, and whether the client speaks HTTP/2.
async fn open(socket: std::net::TcpStream, tls: Option<TlsAcceptor>) -> io::Result<(Socket, bool)> {
    let socket = TcpStream::from_std(socket)?;
    socket.set_nodelay(true)?;
    let Some(tls) = tls else {
        let mut start = [0; 3];
        socket.peek(&mut start).await?;
        return Ok((Socket::Left(socket), start == *b"PRI"));
    };
    let socket = tls.accept(socket).await?;
    let is_http2 = socket.get_ref().1.alpn_protocol() == Some(b"h2");
    Ok((Socket::Right(Box::new(socket.into())), is_http2))
}

/// Runs the connection to its end. `close` asks it to end once its calls have.
async fn supervise<C: Future>(
    mut connection: Pin<&mut C>,
    close: impl Fn(Pin<&mut C>),
    mut watchdog: Watchdog<'_>,
    closing: &CancellationToken,
) {
    let mut is_closing = false;
    while tokio::time::timeout(Watchdog::PERIOD, &mut connection).await.is_err() {
        let lapse = watchdog.sample(Instant::now());
        if lapse == Some(Lapse::Dead) {
            return;
        }
        if !is_closing && (lapse == Some(Lapse::Idle) || closing.is_cancelled()) {
            is_closing = true;
            close(connection.as_mut());
        }
    }
}
