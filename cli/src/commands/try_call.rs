use std::io::Write;
use std::path::PathBuf;

use anyhow::Context;
use http::{HeaderName, HeaderValue, Method, Request, Uri};
use http_body_util::BodyExt;
use keygate_crds::v1alpha1::Api;
use keygate_crds::v1alpha1::Product;
use keygate_crds::{Reference, Subscription, name_of};
use keygate_snapshot::{KeyNames, Name, Scope};

use super::cluster::{Cluster, ClusterFlags, reference};
use super::explain::{header, method, url};
use super::keys;
use crate::exit::Exit;
use crate::output;

#[derive(clap::Args)]
pub(crate) struct Try {
    /// The Subscription whose key to send
    #[arg(value_name = "[NS/]NAME", value_parser = reference)]
    subscription: Reference,
    /// The URL at the gateway
    #[arg(value_parser = url)]
    url: Uri,
    /// Which key
    #[arg(long, default_value = "current", value_parser = keys::KEYS)]
    key: String,
    /// The header to send the key in. Default: the Api's key header, if you may read the Api
    #[arg(long, value_name = "NAME")]
    key_header: Option<HeaderName>,
    /// The method. Default: GET, or POST with --data
    #[arg(short = 'X', long, value_parser = method)]
    method: Option<Method>,
    /// A request header
    #[arg(short = 'H', long, value_name = "NAME: VALUE", value_parser = header)]
    header: Vec<(HeaderName, HeaderValue)>,
    /// The request's body
    #[arg(short, long, value_name = "TEXT")]
    data: Option<String>,
    /// The CA certificate to trust for https, as PEM. Default: the system's
    #[arg(long, value_name = "FILE")]
    ca_file: Option<PathBuf>,
    #[command(flatten)]
    cluster: ClusterFlags,
}

impl Try {
    /// Prints the response's head on standard error and its body on standard output. Exits with 1
    /// if the status is 400 or above.
    pub(crate) async fn run(self) -> anyhow::Result<Exit> {
        let origin = self
            .url
            .scheme()
            .zip(self.url.authority())
            .map(|(scheme, host)| format!("{scheme}://{host}"));
        let Some(origin) = origin else {
            return Ok(Exit::usage("give the whole URL, like http://localhost:8080/weather/today"));
        };
        let cluster = self.cluster.connect()?;
        let subscription = cluster.subscription(&self.subscription).await?;
        let key = keys::read(&cluster, &subscription)
            .await?
            .into_iter()
            .find(|(which, _)| *which == self.key);
        let mut key: HeaderValue = key.context("no such key")?.1.expose().parse()?;
        key.set_sensitive(true);
        let key_header = match self.key_header {
            Some(name) => name,
            None => key_names(&cluster, &subscription, self.url.path())
                .await
                .unwrap_or_default()
                .header
                .parse()?,
        };

        let mut request = Request::builder()
            .method(self.method.unwrap_or(if self.data.is_some() {
                Method::POST
            } else {
                Method::GET
            }))
            .uri(self.url.path_and_query().map_or("/", |target| target.as_str()))
            .header(key_header, key)
            .body(self.data.unwrap_or_default().into_bytes().into())?;
        for (name, value) in self.header {
            request.headers_mut().append(name, value);
        }
        // With no credentials, kube's client is a plain HTTP client with TLS, and needs no further
        // dependency.
        let mut config = kube::Config::new(origin.parse()?);
        (config.root_cert_file, config.default_retry) = (self.ca_file, false);
        let sent = kube::Client::try_from(config)?.send(request).await;
        let (head, mut body) = sent.with_context(|| format!("cannot call {origin}"))?.into_parts();

        output::note(format!("{:?} {}", head.version, head.status));
        for (name, value) in &head.headers {
            output::note(format!(
                "{name}: {}",
                output::plain(&String::from_utf8_lossy(value.as_bytes()))
            ));
        }
        output::note("");
        let mut stdout = std::io::stdout();
        while let Some(frame) = body.frame().await {
            if stdout
                .write_all(&frame?.into_data().unwrap_or_default())
                .and_then(|()| stdout.flush())
                .is_err()
            {
                break;
            }
        }
        Ok(if head.status.as_u16() < 400 { Exit::Done } else { Exit::Failed })
    }
}

/// The key header and query parameter of the Api that would serve `path`: of the Apis in the
/// subscription's scope, the one with the longest matching path.
async fn key_names(cluster: &Cluster, subscription: &Subscription, path: &str) -> Option<KeyNames> {
    let mut apis: Vec<Api> = Vec::new();
    match subscription.spec.scope.resolve(name_of(subscription).namespace()) {
        Scope::AllApis => apis = cluster.list(None).await.ok()?,
        Scope::Api(name) => apis.push(cluster.get(&name).await.ok()?),
        Scope::Product(name) => {
            for api in cluster.get::<Product>(&name).await.ok()?.spec.apis {
                let api: Name = api.resolve(name.namespace());
                apis.extend(cluster.get(&api).await);
            }
        }
    }
    let prefix = |path: &str| {
        format!("/{}/", path.trim_matches('/')).replace("//", "/").to_ascii_lowercase()
    };
    let matching = apis.into_iter().filter(|api| prefix(path).starts_with(&prefix(&api.spec.path)));
    Some(
        matching
            .max_by_key(|api| prefix(&api.spec.path).len())?
            .spec
            .subscription_key_parameter_names,
    )
}
