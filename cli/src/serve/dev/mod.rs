//! `keygate dev`: the planner, a gateway and the portal in one process, over files.

mod management;
mod portal_edits;
mod report;
mod session;
mod state;
mod store;

use std::io::ErrorKind;
use std::net::{Ipv4Addr, SocketAddr};
use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Context, ensure};
use futures::future::OptionFuture;
use keygate_counters::UsageStorage;
use keygate_portal::{Options, Portal, SignIn, Store};
use prometheus_client::registry::Registry;
use tokio::net::TcpListener;
use tokio::runtime::Handle;
use tokio::sync::oneshot;
use tokio_util::sync::CancellationToken;

use self::management::ManagementFlags;
use self::session::Session;
pub(crate) use self::state::StateFile;
use super::portal_flags::PortalFlags;
use super::proxy_flags::ProxyFlags;
use super::usage_flags::UsageFlags;
use super::{admin, echo};
use crate::exit::Exit;
use crate::logging::Logging;
use crate::output;
use crate::settings::OperatorFlags;

const PORTAL_PORT: u16 = 8090;

#[derive(clap::Args)]
pub(crate) struct Dev {
    /// Files or folders of YAML or JSON, read again on save; - for standard input
    #[arg(required = true, value_name = "PATH")]
    paths: Vec<PathBuf>,
    /// Where to serve HTTP
    #[arg(long, default_value = "127.0.0.1:8080", value_name = "ADDR")]
    listen: SocketAddr,
    /// Where to serve the portal, on loopback. Default: 127.0.0.1:8090, or a free port if that is taken
    #[arg(long, value_name = "ADDR")]
    portal_listen: Option<SocketAddr>,
    /// Where to serve /healthz, /readyz and /metrics. Default: nowhere
    #[arg(long, value_name = "ADDR")]
    admin_listen: Option<SocketAddr>,
    /// Where to keep the keys, and the changes made in the portal. Default: a folder for these
    /// paths in ~/.local/state/keygate
    #[arg(long, value_name = "DIR")]
    state_dir: Option<PathBuf>,
    /// Stand in for every backend, and respond with a description of the request
    #[arg(long)]
    echo: bool,
    /// A ServiceAccount's token for oauth2.federated, as from kubectl create token. It is read again when it changes
    #[arg(long, value_name = "FILE")]
    federated_token_file: Option<PathBuf>,
    #[command(flatten)]
    operator: OperatorFlags,
    #[command(flatten)]
    logging: Logging,
    #[command(flatten)]
    proxy: ProxyFlags,
    #[command(flatten)]
    usage: UsageFlags,
    #[command(flatten)]
    portal: PortalFlags,
    #[command(flatten)]
    management: ManagementFlags,
}

impl Dev {
    pub(crate) async fn run(self) -> anyhow::Result<Exit> {
        let _log = self.logging.start();
        let stop = super::stop_signal()?;
        let state = StateFile::new(self.state_dir.as_deref(), &self.paths)?;
        let _claim = state.claim()?;
        let echo = self.echo.then(|| echo::serve(([127, 0, 0, 1], 0).into()));
        let stand_in = OptionFuture::from(echo).await.transpose()?;
        let (usage, mut storage, mut certificate) =
            (self.usage.is_on(), UsageStorage::InMemory, None);
        let adjust = |options: &mut keygate_gateway::Options| {
            options.stand_in = stand_in;
            if usage.is_some() && options.redis.is_some() {
                storage = UsageStorage::InRedis;
            }
            certificate =
                options.tls.as_ref().map(|tls| (tls.certificate.clone(), tls.key.clone()));
        };
        let mut registry = Registry::default();
        let (mut gateway, authz) = self.proxy.bind(self.listen, adjust, &mut registry)?;
        if let Some(address) = authz {
            output::print(format!("Other proxies can ask at http://{address}"));
        }
        let meter = (usage != Some(false)).then(|| gateway.record_usage(storage)).flatten();
        self.usage.send_events(&mut gateway)?;
        let (listener, (store, store_requests)) =
            (listen_for_portal(self.portal_listen).await?, store::channel());
        let store: Arc<dyn Store> = Arc::new(store);
        let sources = (store.clone(), meter.clone());
        let management =
            self.management.start(certificate, sources, &mut registry, stop.clone()).await?;
        let address = report::reachable(gateway.address());
        let options = Options {
            namespace: self
                .operator
                .rules
                .portal_namespace(&self.operator.namespace)
                .unwrap_or_default()
                .into(),
            gateway_url: format!("http://{address}").parse()?,
            console_url: None,
            sign_in: SignIn::Form,
            secret: rand::random::<[u8; 32]>().into(),
            global_policies: Default::default(),
            meter,
            notify_url: self.portal.notify_url()?,
            branding: self.portal.branding()?,
        };
        let (portal, portal_address) =
            (Portal::with_extras(options, self.portal.extras()?, store)?, listener.local_addr()?);
        tokio::spawn(keygate_portal::serve(portal.clone(), listener, &mut registry, stop.clone())?);
        if let Some(address) = self.admin_listen {
            let feed = gateway.feed();
            let admin = admin::serve(address, registry, move || feed.is_ready()).await?;
            output::print(format!("The admin port is http://{admin}"));
        }
        let (feed, listening, ended) =
            (gateway.feed(), gateway.address(), CancellationToken::new());
        let ((loaded, first_load), session_ended) = (oneshot::channel(), ended.clone());
        // A reload may take seconds, so it has its own thread, and this one goes on accepting calls.
        let mut following = tokio::task::spawn_blocking(move || {
            let mut session =
                Session::new(self.paths, self.operator, state, feed, address, portal)?;
            (session.token_file, session.management) = (self.federated_token_file, management);
            let stamps = session.file_stamps();
            session.reload()?;
            output::print(format!(
                "keygate is listening on http://{listening}, with its keys in {}\nThe portal is at http://{portal_address}",
                session.state.path().display()
            ));
            session.publish_and_report()?;
            loaded.send(()).ok();
            let following =
                session_ended.run_until_cancelled(session.follow(stamps, store_requests));
            Handle::current().block_on(following).unwrap_or(Ok(()))
        });
        if first_load.await.is_ok() {
            tokio::select! {
                served = gateway.serve(stop) => served?,
                failed = &mut following => return failed?.map(|()| Exit::Done),
            }
        }
        ended.cancel();
        following.await?.map(|()| Exit::Done)
    }
}

async fn listen_for_portal(requested: Option<SocketAddr>) -> anyhow::Result<TcpListener> {
    let address = requested.unwrap_or((Ipv4Addr::LOCALHOST, PORTAL_PORT).into());
    ensure!(
        address.ip().is_loopback(),
        "--portal-listen: anyone who reaches dev's portal can sign in as anyone; write a loopback address, like 127.0.0.1:{}",
        address.port()
    );
    let bound = match TcpListener::bind(address).await {
        Err(error) if requested.is_none() && error.kind() == ErrorKind::AddrInUse => {
            TcpListener::bind((address.ip(), 0)).await
        }
        bound => bound,
    };
    bound.with_context(|| format!("cannot listen on {address}; give another --portal-listen"))
}
