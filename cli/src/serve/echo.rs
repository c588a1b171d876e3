use std::collections::BTreeMap;
use std::net::SocketAddr;

use http::{Request, StatusCode};
use http_body_util::BodyExt;
use hyper::body::Incoming;
use serde_json::json;

use super::echo_llm;
use super::http::{FullResponse, response, start};
use crate::exit::Exit;
use crate::output;

const SHOWN_BYTES: usize = 64 * 1024;

#[derive(clap::Args)]
pub(crate) struct Echo {
    /// Where to listen
    #[arg(long, default_value = "127.0.0.1:8081", value_name = "ADDR")]
    listen: SocketAddr,
}

impl Echo {
    pub(crate) async fn run(self) -> anyhow::Result<Exit> {
        let stop = super::stop_signal()?;
        output::note(format!("echo is listening on http://{}", serve(self.listen).await?));
        stop.cancelled().await;
        Ok(Exit::Done)
    }
}

pub(super) async fn serve(address: SocketAddr) -> anyhow::Result<SocketAddr> {
    start(address, describe).await
}

async fn describe(request: Request<Incoming>) -> FullResponse {
    let (head, mut body) = request.into_parts();
    let (mut shown, mut length) = (Vec::new(), 0);
    while let Some(Ok(frame)) = body.frame().await {
        let data = frame.into_data().unwrap_or_default();
        length += data.len();
        shown.extend(data.iter().take(SHOWN_BYTES - shown.len()));
    }
    let joined = |name| {
        let lines =
            head.headers.get_all(name).iter().map(|line| String::from_utf8_lossy(line.as_bytes()));
        lines.collect::<Vec<_>>().join(", ")
    };
    let description = json!({
        "method": head.method.as_str(),
        "path": head.uri.path(),
        "query": head.uri.query(),
        "headers": head.headers.keys().map(|name| (name.as_str(), joined(name))).collect::<BTreeMap<_, _>>(),
        "body": String::from_utf8_lossy(&shown),
        "bodyBytes": length,
    });
    let asked = head.uri.path().strip_prefix("/echo-status/").and_then(|rest| rest.get(..3));
    let asked = asked.and_then(|status| status.parse::<StatusCode>().ok());
    let status = asked.filter(|status| status.as_u16() >= 400).unwrap_or(StatusCode::OK);
    if let Some((content_type, body)) =
        echo_llm::respond(&head, &shown).filter(|_| status.is_success())
    {
        return response(status, content_type, body);
    }
    response(status, "application/json", format!("{description:#}\n"))
}
