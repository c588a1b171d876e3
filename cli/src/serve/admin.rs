use std::net::SocketAddr;
use std::sync::Arc;

use http::StatusCode;
use prometheus_client::registry::Registry;

use super::http::{answer, start};

const TEXT: &str = "text/plain; charset=utf-8";
const METRICS: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";

/// Serves `/healthz`, `/readyz` and `/metrics`.
pub(super) async fn serve(
    address: SocketAddr,
    registry: Registry,
    is_ready: impl Fn() -> bool + Clone + Send + 'static,
) -> anyhow::Result<SocketAddr> {
    let registry = Arc::new(registry);
    start(address, move |request| {
        std::future::ready(match request.uri().path() {
            "/readyz" if !is_ready() => {
                answer(StatusCode::SERVICE_UNAVAILABLE, TEXT, "not ready\n")
            }
            "/healthz" | "/readyz" => answer(StatusCode::OK, TEXT, "ok\n"),
            "/metrics" => {
                let mut text = String::new();
                prometheus_client::encoding::text::encode(&mut text, &registry).ok();
                answer(StatusCode::OK, METRICS, text)
            }
            _ => answer(StatusCode::NOT_FOUND, TEXT, "try /healthz, /readyz or /metrics\n"),
        })
    })
    .await
}
