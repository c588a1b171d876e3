//! One client connection: TLS, the choice of HTTP version, and its timeouts.

use std::io;
use std::pin::{Pin, pin};
use std::rc::Rc;
use std::sync::Arc;
use std::time::Instant;

use hyper::server::conn::{http1, http2};
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use tokio::net::TcpStream;
use tokio_rustls::TlsAcceptor;
use tokio_rustls::server::TlsStream;
use tokio_util::either::Either;
use tokio_util::sync::CancellationToken;

use super::activity::{Lapse, Watchdog, Watched};
use super::{Accepted, Activity};
use crate::call::{self, Client, Refusal};
use crate::worker::{OnThisThread, Worker};

/// hyper keeps this many headers on the stack, unless it is given a limit.
const HYPER_HEADERS: usize = 100;

type Socket = Either<TcpStream, Box<TlsStream<TcpStream>>>;

pub(crate) async fn serve(
    Accepted { socket, peer, tls, slot, closing }: Accepted,
    worker: Rc<Worker>,
) {
    let limits = &worker.shared.options.limits;
    let activity = Arc::new(Activity::default());
    let client = Rc::new(Client::new(peer.ip(), tls.is_some(), activity.clone(), worker.clone()));
    let opening = Box::pin(tokio::time::timeout(limits.header_timeout, open(socket, tls)));
    let Some(Ok(Ok((socket, is_http2)))) = closing.run_until_cancelled(opening).await else {
        return;
    };

    let socket = TokioIo::new(Watched { socket, activity: activity.clone(), _slot: slot });
    let service = service_fn(move |request| call::answer(request, client.clone()));
    let watchdog = Watchdog::new(&activity, limits, is_http2);
    let refusal = if is_http2 {
        let connection = http2::Builder::new(OnThisThread)
            .max_concurrent_streams(limits.streams)
            .max_header_list_size(limits.header_bytes)
            .serve_connection(socket, service);
        supervise(pin!(connection), |c| c.graceful_shutdown(), watchdog, &closing).await
    } else {
        let mut builder = http1::Builder::new();
        builder.max_header_size(limits.header_bytes as usize).header_read_timeout(None);
        if limits.headers != HYPER_HEADERS {
            builder.max_headers(limits.headers);
        }
        let connection = builder.serve_connection(socket, service).with_upgrades();
        supervise(pin!(connection), |c| c.graceful_shutdown(), watchdog, &closing).await
    };
    if let Some(refusal) = refusal {
        worker.shared.current.metrics.unrouted.count_refusal(refusal.reason());
    }
}

/// Returns the socket, and whether the client speaks HTTP/2.
async fn open(socket: std::net::TcpStream, tls: Option<TlsAcceptor>) -> io::Result<(Socket, bool)> {
    let socket = TcpStream::from_std(socket)?;
    socket.set_nodelay(true)?;
    let Some(tls) = tls else {
        let mut start = [0; 3];
        socket.peek(&mut start).await?;
        return Ok((Either::Left(socket), start == *b"PRI"));
    };
    let socket = tls.accept(socket).await?;
    let is_http2 = socket.get_ref().1.alpn_protocol() == Some(b"h2");
    Ok((Either::Right(Box::new(socket)), is_http2))
}

/// Runs the connection to its end. Returns the refusal, if one ended it before a call began.
async fn supervise<C: Future<Output = hyper::Result<()>>>(
    mut connection: Pin<&mut C>,
    close: impl Fn(Pin<&mut C>),
    mut watchdog: Watchdog<'_>,
    closing: &CancellationToken,
) -> Option<Refusal> {
    let (mut is_closing, mut refusal) = (false, None);
    loop {
        match tokio::time::timeout(Watchdog::PERIOD, &mut connection).await {
            Ok(Err(error)) if error.is_parse_too_large() => return Some(Refusal::HeadTooLarge),
            Ok(Err(error)) if error.is_parse() => return Some(Refusal::Malformed),
            Ok(_) => return refusal,
            Err(_) => {}
        }
        let lapse = watchdog.sample(Instant::now());
        match lapse {
            Some(Lapse::Dead) => return refusal,
            Some(Lapse::Head) => refusal = Some(Refusal::SlowHead),
            _ if !is_closing && (lapse.is_some() || closing.is_cancelled()) => {
                is_closing = true;
                close(connection.as_mut());
            }
            _ => {}
        }
    }
}
