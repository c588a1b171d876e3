//! Finds the cluster by kubectl's rules. The kube crate's rules differ on missing files and on
//! proxies.

mod proxy;

use std::path::PathBuf;

use anyhow::{Context, bail};
use k8s_openapi::ByteString;
use kube::Config;
use kube::config::{AuthInfo, Cluster, Kubeconfig};
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;

/// kubectl's flags, which may also come before the subcommand. Each takes a value.
pub(crate) const FLAGS: [&str; 9] = [
    "--kubeconfig",
    "--context",
    "--cluster",
    "--user",
    "--server",
    "--certificate-authority",
    "--token",
    "--as-group",
    "--as",
];

#[derive(clap::Args, Default)]
pub(crate) struct KubeconfigFlags {
    /// The kubeconfig to use. Default: as kubectl
    #[arg(long, value_name = "FILE")]
    kubeconfig: Option<PathBuf>,
    /// The kubeconfig context to use
    #[arg(long, value_name = "NAME")]
    context: Option<String>,
    /// The kubeconfig cluster to use
    #[arg(id = "kube_cluster", long = "cluster", value_name = "NAME", hide_short_help = true)]
    cluster: Option<String>,
    /// The kubeconfig user to use
    #[arg(long, value_name = "NAME", hide_short_help = true)]
    user: Option<String>,
    /// The API server's address
    #[arg(long, value_name = "URL", hide_short_help = true)]
    server: Option<String>,
    /// The CA certificate that signed the API server's certificate
    #[arg(long, value_name = "FILE", hide_short_help = true)]
    certificate_authority: Option<String>,
    /// A bearer token for the API server
    #[arg(long, hide_short_help = true)]
    token: Option<String>,
    /// The user to impersonate
    #[arg(long = "as", value_name = "USER", hide_short_help = true)]
    as_user: Option<String>,
    /// A group to impersonate
    #[arg(long, value_name = "GROUP", requires = "as_user", hide_short_help = true)]
    as_group: Vec<String>,
}

impl KubeconfigFlags {
    pub(crate) fn config(&self) -> anyhow::Result<Config> {
        let file = self.read()?;
        let context = match non_empty(&self.context).or(non_empty(&file.current_context)) {
            None => Default::default(),
            Some(name) => {
                let found = file.contexts.iter().find(|found| found.name == name);
                let missing = || format!("the kubeconfig has no context {name:?}; give --context");
                found.and_then(|found| found.context.clone()).with_context(missing)?
            }
        };
        let name = non_empty(&self.cluster).unwrap_or(&context.cluster);
        let found = file.clusters.iter().find(|found| found.name == name);
        let mut cluster = found.and_then(|found| found.cluster.clone()).unwrap_or_default();
        cluster.server = self.server.clone().or(cluster.server);
        if self.certificate_authority.is_some() {
            cluster.certificate_authority = self.certificate_authority.clone();
            cluster.certificate_authority_data = None;
        }

        let mut config = match non_empty(&cluster.server) {
            Some(server) => config_for_server(server, &cluster)?,
            None if !name.is_empty() => bail!("the kubeconfig has no server for cluster {name:?}"),
            None => Config::incluster().ok().context("set KUBECONFIG, or give --kubeconfig")?,
        };
        if let Some(name) = non_empty(&self.user).or(non_empty(&context.user)) {
            let found = file.auth_infos.iter().find(|found| found.name == name);
            if found.is_none() && self.user.is_some() {
                bail!("the kubeconfig has no user {name:?}; correct --user");
            }
            config.auth_info = found.and_then(|found| found.auth_info.clone()).unwrap_or_default();
        }
        self.set_credentials(&mut config.auth_info, &cluster)?;
        if let Some(namespace) = non_empty(&context.namespace) {
            config.default_namespace = namespace.into();
        }
        Ok(config)
    }

    /// Merges the files in `KUBECONFIG`. The first file to set a value wins, and missing files are
    /// skipped.
    fn read(&self) -> anyhow::Result<Kubeconfig> {
        let mut paths: Vec<_> = match std::env::var_os("KUBECONFIG").filter(|list| !list.is_empty())
        {
            Some(list) => std::env::split_paths(&list).collect(),
            None => {
                std::env::home_dir().map(|home| home.join(".kube/config")).into_iter().collect()
            }
        };
        paths.retain(|path| path.exists());
        let paths = self.kubeconfig.clone().map_or(paths, |path| vec![path]);
        paths.iter().try_fold(Kubeconfig::default(), |merged, path| {
            // The parser's error quotes the file, and so might quote a token.
            let mut file = Kubeconfig::read_from(std::path::absolute(path)?).map_err(|error| {
                let why = match error {
                    kube::config::KubeconfigError::ReadConfig(why, _) => why.to_string(),
                    _ => "it is no valid kubeconfig; `kubectl config view` says why".into(),
                };
                anyhow::anyhow!("cannot read {}: {why}", path.display())
            })?;
            file.current_context.take_if(|name| name.is_empty());
            Ok(merged.merge(file)?)
        })
    }

    fn set_credentials(&self, user: &mut AuthInfo, cluster: &Cluster) -> anyhow::Result<()> {
        if let Some(token) = self.token.clone() {
            user.token = Some(token.into());
            (user.exec, user.auth_provider, user.username) = (None, None, None);
        }
        if let Some(exec) = user.exec.as_mut().filter(|exec| exec.provide_cluster_info) {
            exec.cluster = Some(cluster.try_into()?);
        }
        if self.as_user.is_some() {
            user.impersonate = self.as_user.clone();
            user.impersonate_groups = Some(self.as_group.clone());
        }
        Ok(())
    }
}

/// kubectl treats an empty value as unset.
fn non_empty(value: &Option<String>) -> Option<&str> {
    value.as_deref().filter(|text| !text.is_empty())
}

fn config_for_server(server: &str, cluster: &Cluster) -> anyhow::Result<Config> {
    let mut config = Config::new(server.parse().with_context(|| format!("{server} is no URL"))?);
    config.accept_invalid_certs = cluster.insecure_skip_tls_verify.unwrap_or(false);
    config.tls_server_name = non_empty(&cluster.tls_server_name).map(Into::into);
    let pem = match (
        non_empty(&cluster.certificate_authority_data),
        non_empty(&cluster.certificate_authority),
    ) {
        (Some(data), _) => {
            let data = serde_json::Value::from(data.split_whitespace().collect::<String>());
            let pem = serde_json::from_value::<ByteString>(data);
            Some(pem.context("certificate-authority-data is not base64")?.0)
        }
        (None, Some(path)) => {
            Some(std::fs::read(path).with_context(|| format!("cannot read {path}"))?)
        }
        (None, None) => None,
    };
    if let Some(pem) = pem {
        let certificates =
            CertificateDer::pem_slice_iter(&pem).map(|found| found.map(|der| der.to_vec()));
        config.root_cert =
            Some(certificates.collect::<Result<_, _>>().context("the authority is not PEM")?);
    }
    let variable = |name: &str| std::env::var(name).ok();
    config.proxy_url = proxy::choose(&config.cluster_url, non_empty(&cluster.proxy_url), variable)?;
    Ok(config)
}
