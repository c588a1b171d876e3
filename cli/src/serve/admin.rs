use std::net::SocketAddr;
use std::sync::Arc;

use http::header::ACCEPT;
use http::{HeaderMap, StatusCode};
use prometheus_client::encoding::{prometheus_text, text};
use prometheus_client::registry::Registry;

use super::http::{response, start};

const TEXT: &str = "text/plain; charset=utf-8";
const PROMETHEUS: &str = "text/plain; version=0.0.4; charset=utf-8";
const OPEN_METRICS: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";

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
                response(StatusCode::SERVICE_UNAVAILABLE, TEXT, "not ready\n")
            }
            "/healthz" | "/readyz" => response(StatusCode::OK, TEXT, "ok\n"),
            "/metrics" => {
                let mut page = String::new();
                let format = match prefers_open_metrics(request.headers()) {
                    true => text::encode(&mut page, &registry).map(|()| OPEN_METRICS),
                    false => prometheus_text::encode(&mut page, &registry).map(|()| PROMETHEUS),
                };
                response(StatusCode::OK, format.unwrap_or(TEXT), page)
            }
            _ => response(StatusCode::NOT_FOUND, TEXT, "try /healthz, /readyz or /metrics\n"),
        })
    })
    .await
}

/// Every scraper knows the Prometheus text format, so OpenMetrics is sent only if `Accept` prefers
/// it.
fn prefers_open_metrics(headers: &HeaderMap) -> bool {
    let weight = |media_type: &str| {
        let lines = headers.get_all(ACCEPT).into_iter().filter_map(|line| line.to_str().ok());
        let weights = lines.flat_map(|line| line.split(',')).filter_map(|range| {
            let mut parts = range.split(';').map(str::trim);
            parts.next().filter(|found| found.eq_ignore_ascii_case(media_type))?;
            Some(parts.find_map(|part| part.strip_prefix("q=")?.parse().ok()).unwrap_or(1.0))
        });
        weights.fold(0.0, f32::max)
    };
    let open_metrics = weight("application/openmetrics-text");
    open_metrics > 0.0 && open_metrics >= weight("text/plain")
}
