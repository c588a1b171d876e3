//! Accepting the portal's connections.

use std::sync::Arc;
use std::time::Duration;

use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use hyper_util::server::conn::auto;
use hyper_util::service::TowerToHyperService;
use prometheus_client::registry::Registry;
use tokio::net::TcpListener;
use tokio::sync::Semaphore;
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;
use tokio_util::task::AbortOnDropHandle;

use crate::options::SetupError;
use crate::portal::Portal;
use crate::{notices, web};

const MAX_CONNECTIONS: u16 = 1024;
/// The time allowed for a request's head, which also limits an idle connection. Load balancers keep
/// idle connections for 60 s.
const HEAD_TIMEOUT: Duration = Duration::from_secs(75);
/// After this time a connection closes once its current request ends, so a client that never reads
/// cannot hold memory for long.
const CONNECTION_LIFETIME: Duration = Duration::from_secs(120);
const DRAIN_TIMEOUT: Duration = Duration::from_secs(15);

/// Returns a future that serves until `stop` is cancelled, and then lets open requests finish.
pub fn serve(
    portal: Arc<Portal>,
    listener: TcpListener,
    registry: &mut Registry,
    stop: CancellationToken,
) -> Result<impl Future<Output = ()> + use<>, SetupError> {
    let own_url = match (&portal.provider, listener.local_addr()) {
        (Some(provider), _) => provider.settings.public_url.to_string(),
        (None, address) => format!("http://{}/", address.map_err(|e| SetupError(e.to_string()))?),
    };
    let notices = notices::send(portal.clone(), own_url)?;
    let service = TowerToHyperService::new(web::router(portal, registry));
    Ok(async move {
        let _notices = AbortOnDropHandle::new(tokio::spawn(notices));
        let slots = Arc::new(Semaphore::new(MAX_CONNECTIONS.into()));
        let mut builder = auto::Builder::new(TokioExecutor::new()).http1_only();
        builder
            .http1()
            .timer(TokioTimer::new())
            .header_read_timeout(HEAD_TIMEOUT)
            .max_buf_size(64 * 1024);
        let accept = async || (slots.clone().acquire_owned().await, listener.accept().await);
        while let Some((slot, accepted)) = stop.run_until_cancelled(accept()).await {
            let Ok((socket, _)) = accepted else {
                tokio::time::sleep(Duration::from_millis(50)).await;
                continue;
            };
            socket.set_nodelay(true).ok();
            let connection = builder.serve_connection(TokioIo::new(socket), service.clone());
            let (connection, stop) = (connection.into_owned(), stop.clone());
            tokio::spawn(async move {
                let (mut connection, _slot) = (std::pin::pin!(connection), slot);
                let served = stop
                    .run_until_cancelled(timeout(CONNECTION_LIFETIME, connection.as_mut()))
                    .await;
                if !matches!(served, Some(Ok(_))) {
                    connection.as_mut().graceful_shutdown();
                    timeout(HEAD_TIMEOUT, connection).await.ok();
                }
            });
        }
        drop(listener);
        timeout(DRAIN_TIMEOUT, slots.acquire_many(MAX_CONNECTIONS.into())).await.ok();
    })
}
