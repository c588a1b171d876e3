use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Context, ensure};
use keygate_portal::{Cluster, OpenId, Options, ProviderOptions, SignIn};
use prometheus_client::registry::Registry;
use tokio::net::TcpListener;
use url::Url;

use super::portal_flags::{PortalFlags, read, read_secret, trimmed};
use super::shutdown::ShutdownFlags;
use super::usage_flags::MeterFlags;
use crate::exit::Exit;
use crate::logging::Logging;
use crate::settings::{self, OWN_NAMESPACE, PORTAL_NAMESPACE};

const MIN_SECRET_BYTES: usize = 16;

#[derive(clap::Args)]
pub(crate) struct Portal {
    /// The namespace where keygate is installed
    #[arg(long, default_value = OWN_NAMESPACE, value_name = "NS")]
    namespace: String,
    /// The namespace for the portal's Subscriptions: the same as the operator's --portal-namespace
    #[arg(long, default_value = PORTAL_NAMESPACE, value_name = "NS", value_parser = settings::namespace)]
    portal_namespace: String,
    /// Show only the Products of this namespace and of keygate's own. Default: all
    #[arg(long, value_name = "NS", value_delimiter = ',')]
    watch_namespace: Vec<String>,
    /// The operator's --global-policies, so that the portal knows their limits and IP filters
    #[arg(long, value_name = "FILE")]
    global_policies: Option<PathBuf>,
    /// Where to serve the pages
    #[arg(long, default_value = "0.0.0.0:8090", value_name = "ADDR")]
    listen: SocketAddr,
    /// Where to serve /healthz, /readyz and /metrics
    #[arg(long, default_value = "0.0.0.0:9092", value_name = "ADDR")]
    admin_listen: SocketAddr,
    /// The portal's address as browsers see it, such as https://developers.example.com
    #[arg(long, value_name = "URL", value_parser = origin)]
    public_url: Url,
    /// The gateway's address as clients see it. Examples show it, and the console calls it
    #[arg(long, value_name = "URL", value_parser = web_url)]
    gateway_url: Url,
    /// The gateway's own Service, which the console calls instead of --gateway-url. The console
    /// needs it for Apis with other hosts
    #[arg(long, value_name = "URL", value_parser = web_url)]
    console_url: Option<Url>,
    #[command(flatten)]
    meter: MeterFlags,
    #[command(flatten)]
    shutdown: ShutdownFlags,
    #[command(flatten)]
    logging: Logging,
    #[command(flatten)]
    sign_in: SignInFlags,
    #[command(flatten)]
    flags: PortalFlags,
}

#[derive(clap::Args)]
#[command(next_help_heading = "Signing in")]
struct SignInFlags {
    /// The OpenID provider. Register PUBLIC-URL/sign-in/callback there
    #[arg(long, value_name = "URL", value_parser = web_url)]
    oidc_issuer: Url,
    /// The portal's client ID at the provider
    #[arg(long, value_name = "ID")]
    oidc_client_id: String,
    /// A file with the client secret. A public client has none
    #[arg(long, value_name = "FILE")]
    oidc_client_secret_file: Option<PathBuf>,
    /// The scopes to ask for, separated by spaces or commas
    #[arg(long, default_value = "openid profile email", value_name = "SCOPES")]
    oidc_scopes: String,
    /// The claim that lists a user's groups. Use dots for a nested claim. Keycloak's groups start with /
    #[arg(long, default_value = "groups", value_name = "CLAIM")]
    oidc_groups_claim: String,
    /// Where the discovery document is, if not at ISSUER/.well-known/openid-configuration
    #[arg(long, value_name = "URL", value_parser = discovery_url)]
    oidc_discovery_url: Option<Url>,
    /// Take this issuer's email addresses as verified unless it says that they are not. Only for an
    /// issuer at which nobody can choose their own address
    #[arg(long)]
    oidc_trust_email: bool,
    /// A claim that identifies a person even if their sub changes, such as Entra's oid
    #[arg(long, value_name = "CLAIM", value_parser = clap::builder::NonEmptyStringValueParser::new())]
    oidc_id_claim: Option<String>,
    /// A file of random bytes that seals cookies, the same for all replicas. Default: the client's secret
    #[arg(long, value_name = "FILE")]
    cookie_key_file: Option<PathBuf>,
}

fn web_url(text: &str) -> Result<Url, &'static str> {
    let is_plain = |url: &Url| {
        let has_more =
            url.query().is_some() || url.fragment().is_some() || url.authority().contains('@');
        ["http", "https"].contains(&url.scheme()) && !has_more
    };
    Url::parse(text)
        .ok()
        .filter(is_plain)
        .ok_or("write a URL like https://example.com, with no query or credentials")
}

/// It may have a query, which names a policy in Azure AD B2C and an application in Entra.
fn discovery_url(text: &str) -> Result<Url, &'static str> {
    let url = web_url(text.split('?').next().unwrap_or_default()).ok();
    url.and_then(|_| Url::parse(text).ok())
        .ok_or("write a URL like https://example.com/.well-known/openid-configuration")
}

fn origin(text: &str) -> Result<Url, &'static str> {
    Some(web_url(text)?)
        .filter(|url| url.path() == "/")
        .ok_or("remove the path: the portal needs a host name of its own")
}

impl SignInFlags {
    fn provider_options(&self) -> ProviderOptions {
        let mut options = ProviderOptions::default();
        options.discovery_url = self.oidc_discovery_url.clone();
        options.trusts_email = self.oidc_trust_email;
        options.id_claim = self.oidc_id_claim.clone();
        options
    }

    /// Returns the sign-in settings, and the secret that seals cookies.
    fn read(self, public_url: Url) -> anyhow::Result<(SignIn, Vec<u8>)> {
        let secret_file = self.oidc_client_secret_file.as_deref();
        let client_secret =
            secret_file.map(|path| read_secret("--oidc-client-secret-file", path)).transpose()?;
        let secret = match &self.cookie_key_file {
            Some(path) => trimmed(&read("--cookie-key-file", path)?).into(),
            None => client_secret.clone().unwrap_or_default().into_bytes(),
        };
        ensure!(
            secret.len() >= MIN_SECRET_BYTES,
            "cookies need a secret of {MIN_SECRET_BYTES} bytes or more; \
             give --cookie-key-file a file with what `openssl rand -hex 32` prints"
        );
        let scopes =
            self.oidc_scopes.split([' ', ',']).filter(|scope| !matches!(*scope, "" | "openid"));
        let open_id = OpenId {
            public_url,
            issuer: self.oidc_issuer,
            client_id: self.oidc_client_id,
            client_secret,
            scopes: ["openid"].into_iter().chain(scopes).map(Into::into).collect(),
            groups_claim: self.oidc_groups_claim,
        };
        Ok((SignIn::OpenId(Box::new(open_id)), secret))
    }
}

impl Portal {
    pub(crate) async fn run(mut self) -> anyhow::Result<Exit> {
        let _log = self.logging.start();
        ensure!(
            self.portal_namespace != self.namespace,
            "--portal-namespace: {} is an admin namespace; give the portal its own",
            self.namespace
        );
        let mut extras = self.flags.extras()?;
        extras.provider = self.sign_in.provider_options();
        let (sign_in, secret) = self.sign_in.read(self.public_url)?;
        let options = Options {
            namespace: self.portal_namespace,
            gateway_url: self.gateway_url,
            console_url: self.console_url,
            sign_in,
            secret,
            global_policies: settings::global_policies(self.global_policies.as_deref())?,
            meter: self.meter.meter()?,
            notify_url: self.flags.notify_url()?,
            branding: self.flags.branding()?,
        };
        let stop = super::stop_signal()?;
        let withdrawn = self.shutdown.withdrawn_after(stop.clone());
        let cluster =
            Cluster::new(super::cluster_config()?).context("cannot set up a Kubernetes client")?;
        let portal =
            keygate_portal::Portal::with_extras(options, extras, Arc::new(cluster.clone()))?;
        let listener = TcpListener::bind(self.listen)
            .await
            .with_context(|| format!("cannot listen on {}", self.listen))?;
        let (listen, mut registry) = (listener.local_addr()?, Registry::default());
        let serving = keygate_portal::serve(portal.clone(), listener, &mut registry, withdrawn)?;
        let (directory, stopping) = (portal.directory(), stop.clone());
        let is_ready = move || directory.read().is_ready() && !stopping.is_cancelled();
        let admin = super::admin::serve(self.admin_listen, registry, is_ready).await?;
        tracing::info!(%listen, %admin, version = env!("CARGO_PKG_VERSION"), "the portal is starting");

        if !self.watch_namespace.is_empty() {
            self.watch_namespace.push(self.namespace);
        }
        tokio::spawn(keygate_portal::follow(cluster, portal.directory(), self.watch_namespace));
        serving.await;
        Ok(Exit::Done)
    }
}
