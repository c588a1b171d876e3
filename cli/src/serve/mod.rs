//! The commands that run until they are stopped.

mod admin;
mod dev;
mod echo;
mod echo_llm;
mod gateway;
mod http;
mod management;
mod operator;
mod portal;
mod portal_flags;
mod proxy_flags;
mod shutdown;
mod usage_flags;

use std::time::Duration;

use anyhow::Context;
use keygate_snapshot::Period;
use tokio::signal::unix::{SignalKind, signal};
use tokio_util::sync::CancellationToken;

pub(crate) use self::dev::{Dev, StateFile};
pub(crate) use self::echo::Echo;
pub(crate) use self::gateway::Gateway;
pub(crate) use self::management::Management;
pub(crate) use self::operator::Operator;
pub(crate) use self::portal::Portal;

/// Cancelled by SIGTERM or Ctrl-C. A second Ctrl-C ends the process at once.
fn stop_signal() -> anyhow::Result<CancellationToken> {
    let (mut terminate, mut interrupt) =
        (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    let stop = CancellationToken::new();
    let cancel = stop.clone();
    tokio::spawn(async move {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
        cancel.cancel();
        interrupt.recv().await;
        std::process::exit(130);
    });
    Ok(stop)
}

fn cluster_config() -> anyhow::Result<kube::Config> {
    let found = crate::kubeconfig::KubeconfigFlags::default().config();
    found.context("no cluster is configured (`keygate dev` needs none)")
}

fn duration_or_zero(text: &str) -> Result<Duration, String> {
    if matches!(text, "0" | "0s") { Ok(Duration::ZERO) } else { text.parse().map(Period::duration) }
}

/// The pod's name, in a form that can be part of another object's name.
fn host_name() -> String {
    let name = rustix::system::uname().nodename().to_string_lossy().to_ascii_lowercase();
    name.replace(|c: char| !c.is_ascii_alphanumeric(), "-")
}
