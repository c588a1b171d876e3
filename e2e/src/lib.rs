//! Real parts to test against: etcd, kube-apiserver, Helm, Redis and keygate's own binary.
//!
//! Everything listens on loopback and ends with the process that started it. Nothing here reads or
//! changes the user's kubeconfig. Whatever goes wrong is a panic that says what.

mod backend;
mod control_plane;
mod dev;
mod faulty_proxy;
mod forms;
mod git;
mod http;
mod http2;
mod load;
mod management;
pub mod manifest;
mod nginx;
mod other_proxy;
mod pod;
mod process;
mod provider;
pub mod recipes;
mod redis;
mod relay;
mod release;
mod tls;
mod user;
pub mod world;

use std::path::{Path, PathBuf};
use std::sync::LazyLock;
use std::time::{Duration, Instant};

pub use self::backend::{Backend, ReceivedRequest};
pub use self::control_plane::{ControlPlane, Write};
pub use self::dev::Dev;
pub use self::faulty_proxy::FaultyProxy;
pub use self::forms::{Forms, Submission};
pub use self::git::Repository;
pub use self::http::{Connection, Response, get, metric};
pub use self::http2::{Http2, Stream};
pub use self::load::Load;
pub use self::management::Management;
pub use self::nginx::Nginx;
pub use self::other_proxy::{Asker, OtherProxy};
pub use self::pod::Pod;
pub use self::process::{
    Output, Process, Released, Run, fetched, free_address, from_go_module, gitops, keygate, tool,
};
pub use self::provider::Provider;
pub use self::redis::Redis;
pub use self::relay::Relay;
pub use self::release::Release;
pub use self::tls::Authority;
pub use self::user::User;

/// For the few parts that are asynchronous.
pub static RUNTIME: LazyLock<tokio::runtime::Runtime> = LazyLock::new(|| {
    rustls::crypto::aws_lc_rs::default_provider().install_default().ok();
    tokio::runtime::Builder::new_multi_thread().worker_threads(2).enable_all().build().unwrap()
});

/// A path in the checkout.
pub fn checkout(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().unwrap().join(path)
}

/// Waits until `probe` gives `true` or `Some`.
#[track_caller]
pub fn until<T: Found>(what: &str, mut probe: impl FnMut() -> T) -> T::Value {
    let started = Instant::now();
    loop {
        if let Some(value) = probe().value() {
            return value;
        }
        assert!(started.elapsed() < Duration::from_secs(90), "gave up waiting until {what}");
        std::thread::sleep(
            (started.elapsed() / 10).clamp(Duration::from_millis(2), Duration::from_millis(200)),
        );
    }
}

pub trait Found {
    type Value;

    fn value(self) -> Option<Self::Value>;
}

impl Found for bool {
    type Value = ();

    fn value(self) -> Option<()> {
        self.then_some(())
    }
}

impl<T> Found for Option<T> {
    type Value = T;

    fn value(self) -> Self {
        self
    }
}
