//! `keygate explain`: finds the snapshot, and has `explanation` follow one call through it.

mod backend_request;
mod dry_run;
mod error_response;
mod explanation;
mod forwarding;
mod keyless;
mod masking;
mod policy_line;
mod preflight;
mod question;
mod rehearsal;
mod scopes;
mod through_proxy;

use std::net::IpAddr;
use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Context, bail, ensure};
use http::{HeaderName, HeaderValue, Method, Uri};
use jiff::Timestamp;
use keygate_crds::Reference;
use keygate_policy::ClientCertificate;
use keygate_snapshot::request::Asker;
use keygate_snapshot::{Credential, Key, Name, Snapshot};
use keygate_store::Published;

use self::explanation::Explanation;
use self::question::Question;
use super::cluster::{ClusterFlags, reference};
use super::source::{FileFlags, Installation};
use crate::exit::Exit;
use crate::output::{self, Format};

#[derive(clap::Args)]
pub(crate) struct Explain {
    /// The call's method
    #[arg(value_parser = method)]
    method: Method,
    /// Its URL, or only its path
    #[arg(value_parser = url)]
    url: Uri,
    /// Call with the key on standard input
    #[arg(long, conflicts_with = "subscription")]
    key_stdin: bool,
    /// Call with this Subscription's key. Its Secret is not read
    #[arg(short, long, value_name = "[NS/]NAME", value_parser = reference)]
    subscription: Option<Reference>,
    /// A request header
    #[arg(short = 'H', long, value_name = "NAME: VALUE", value_parser = header)]
    header: Vec<(HeaderName, HeaderValue)>,
    /// The request's body, or @ and a file that has it
    #[arg(short, long, value_name = "TEXT|@FILE", allow_hyphen_values = true)]
    data: Option<String>,
    /// The caller's address, for ipFilter and request.clientIp
    #[arg(long, default_value = "127.0.0.1", value_name = "ADDR")]
    client_ip: IpAddr,
    /// The caller's TLS certificate and any chain, as PEM, for validateClientCertificate
    #[arg(long, value_name = "FILE")]
    cert: Option<PathBuf>,
    /// Explain the call as another proxy asks about it: envoy-grpc (the default), envoy-http, nginx or traefik
    #[arg(long, value_name = "PROXY", value_parser = through_proxy::asker)]
    #[arg(num_args = 0..=1, require_equals = true, default_missing_value = "envoy-grpc")]
    authz: Option<Asker>,
    /// Print the explanation as a mapping
    #[arg(short, long, value_enum)]
    output: Option<Format>,
    #[command(flatten)]
    installation: Installation,
    #[command(flatten)]
    cluster: ClusterFlags,
    #[command(flatten)]
    files: FileFlags,
}

pub(super) fn method(text: &str) -> Result<Method, &'static str> {
    text.to_ascii_uppercase().parse().map_err(|_| "write a method like GET")
}

pub(super) fn url(text: &str) -> Result<Uri, &'static str> {
    let first = text.split(['/', '?']).next().unwrap_or_default();
    let whole = match first {
        "" | "http:" | "https:" => text.into(),
        host if host == "localhost" || host.contains(['.', ':']) => format!("http://{text}"),
        _ => format!("/{text}"),
    };
    whole.parse().map_err(|_| "write a URL like http://localhost:8080/weather/today")
}

pub(super) fn header(text: &str) -> Result<(HeaderName, HeaderValue), &'static str> {
    let parsed = text
        .split_once(':')
        .and_then(|(name, value)| name.parse().ok().zip(value.trim().parse().ok()));
    parsed.ok_or("write a header like 'Accept: application/json'")
}

impl Explain {
    /// Exits with 1 if the call would be refused before its policies run.
    pub(crate) async fn run(self) -> anyhow::Result<Exit> {
        let (snapshot, key) =
            if self.files.are_given() { self.in_files()? } else { self.in_cluster().await? };
        let credential = match key {
            Some(key) => Some(key),
            None if self.key_stdin => {
                let key = Key::parse(std::io::read_to_string(std::io::stdin())?.as_bytes());
                Some(key.map_or(Credential::Malformed, |key| Credential::Key(key.digest())))
            }
            None => None,
        };
        let body = match self.data.as_deref().map(|data| (data, data.strip_prefix('@'))) {
            Some((_, Some("-"))) if self.key_stdin || self.files.read_stdin() => {
                bail!("--data: standard input is in use already; name a file")
            }
            Some((_, Some(path))) => {
                let read = std::fs::read(if path == "-" { "/dev/stdin" } else { path });
                read.with_context(|| format!("--data: cannot read {path}"))?
            }
            Some((text, None)) => text.into(),
            None => Vec::new(),
        };
        let certificate = self.cert.map(|file| {
            let pem = std::fs::read(&file)
                .with_context(|| format!("--cert: cannot read {}", file.display()))?;
            ClientCertificate::from_pem(&pem).context("--cert: give a certificate as PEM")
        });
        let headers = self.header.into_iter().collect();
        let question = Question {
            method: &self.method,
            url: &self.url,
            headers: &headers,
            body: body.into(),
            client: self.client_ip.to_canonical(),
            now: Timestamp::now().as_millisecond(),
            credential,
            certificate: certificate.transpose()?,
            asker: self.authz,
        };
        let explanation = Explanation::new(&snapshot, &question);
        match self.output {
            Some(format) => format.print(&explanation)?,
            None => output::print(&explanation),
        }
        Ok(if explanation.admitted { Exit::Done } else { Exit::Failed })
    }

    /// The snapshot, and the key of any `--subscription`.
    async fn in_cluster(&self) -> anyhow::Result<(Arc<Snapshot>, Option<Credential>)> {
        let cluster = self.cluster.connect()?;
        let snapshot = Published::new(cluster.client.clone(), &self.installation.keygate_namespace)
            .read()
            .await
            .context("explain needs the Role keygate-explainer, or manifests with -f")?;
        let Some(name) = &self.subscription else { return Ok((snapshot, None)) };
        let name = name.resolve(&cluster.namespace);
        let Some(key) = key_of(&snapshot, &name) else {
            bail!(keyless::in_cluster(&cluster, &name).await)
        };
        Ok((snapshot, Some(key)))
    }

    /// The same for `--filename`.
    fn in_files(&self) -> anyhow::Result<(Arc<Snapshot>, Option<Credential>)> {
        ensure!(
            !(self.files.read_stdin() && self.key_stdin),
            "standard input can give the manifests or the key, not both"
        );
        let (local, manifests) = self.files.plan(&self.installation)?;
        let snapshot = Arc::new(local.snapshot());
        let Some(name) = &self.subscription else { return Ok((snapshot, None)) };
        let name = name.resolve(self.cluster.namespace.as_deref().unwrap_or("default"));
        let key = key_of(&snapshot, &name)
            .with_context(|| keyless::in_files(&local, &manifests, &name))?;
        Ok((snapshot, Some(key)))
    }
}

fn key_of(snapshot: &Snapshot, name: &Name) -> Option<Credential> {
    let found = snapshot.subscriptions().find(|subscription| subscription.name == *name)?;
    found.keys.into_iter().flatten().next().map(Credential::Key)
}
