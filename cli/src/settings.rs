//! The operator's flags, which `dev` and `check` take too.

use std::path::{Path, PathBuf};

use anyhow::{Context, bail};
use keygate_operator::Settings;
use keygate_snapshot::current::Policies;

use crate::manifests;

pub(crate) const OWN_NAMESPACE: &str = "keygate-system";
/// The portal's own default, and its namespace wherever there is no cluster.
pub(crate) const PORTAL_NAMESPACE: &str = "keygate-portal";

#[derive(clap::Args)]
pub(crate) struct OperatorFlags {
    /// The namespace where keygate itself lives
    #[arg(long, default_value = OWN_NAMESPACE, value_name = "NS")]
    pub namespace: String,
    #[command(flatten)]
    pub rules: Rules,
}

#[derive(clap::Args)]
pub(crate) struct Rules {
    /// Another namespace that may hold allApis Subscriptions and claim any free route
    #[arg(long, value_name = "NS", value_delimiter = ',')]
    admin_namespace: Vec<String>,
    /// A YAML file of policies for every call: {inbound: [...], outbound: [...]}
    #[arg(long, value_name = "FILE")]
    global_policies: Option<PathBuf>,
    /// Where the portal keeps its Subscriptions. Default: nowhere in a cluster, and else keygate-portal
    #[arg(long, value_name = "NS", value_parser = namespace)]
    portal_namespace: Option<String>,
    /// What each new key starts with, so that secret scanners can recognise it. Default: nothing
    #[arg(long, value_name = "TEXT")]
    key_prefix: Option<String>,
}

pub(crate) fn namespace(text: &str) -> Result<String, &'static str> {
    let is_plain = |byte: u8| byte.is_ascii_lowercase() || byte.is_ascii_digit() || byte == b'-';
    let is_name = (1..64).contains(&text.len())
        && text.bytes().all(is_plain)
        && text.trim_matches('-') == text;
    is_name
        .then(|| text.into())
        .ok_or("write a namespace's name, in lower-case letters, digits and -")
}

impl OperatorFlags {
    /// For manifests in files.
    pub(crate) fn settings(&self) -> anyhow::Result<Settings> {
        self.rules.settings(&self.namespace)
    }

    /// No namespace is the portal's unless it is named, since a tenant could have that one.
    pub(crate) fn settings_in_cluster(&self) -> anyhow::Result<Settings> {
        self.rules.with_portal(&self.namespace, self.rules.portal_namespace.as_deref())
    }
}

impl Rules {
    /// For manifests in files. `namespace` is keygate's own.
    pub(crate) fn settings(&self, namespace: &str) -> anyhow::Result<Settings> {
        self.with_portal(namespace, self.portal_namespace(namespace))
    }

    /// For manifests in files. `None` if the default is an admin namespace.
    pub(crate) fn portal_namespace(&self, own: &str) -> Option<&str> {
        let is_free =
            own != PORTAL_NAMESPACE && self.admin_namespace.iter().all(|n| n != PORTAL_NAMESPACE);
        self.portal_namespace.as_deref().or(is_free.then_some(PORTAL_NAMESPACE))
    }

    fn with_portal(&self, namespace: &str, portal: Option<&str>) -> anyhow::Result<Settings> {
        let settings =
            Settings::new(namespace.into(), self.admin_namespace.clone(), Default::default())?
                .with_global_policies(global_policies(self.file())?)
                .context("the global policies cannot be built")?
                .with_key_prefix(self.key_prefix.clone().unwrap_or_default())?;
        Ok(match portal {
            Some(portal) => settings.with_portal_namespace(portal.into())?,
            None => settings,
        })
    }

    pub(crate) fn file(&self) -> Option<&Path> {
        self.global_policies.as_deref()
    }
}

pub(crate) fn global_policies(path: Option<&Path>) -> anyhow::Result<Policies> {
    match path.map_or(Ok(Policies::default()), manifests::global_policies) {
        Ok(policies) => Ok(policies),
        Err(findings) => {
            let findings: Vec<_> = findings.iter().map(ToString::to_string).collect();
            bail!("the global policies cannot be read:\n{}", findings.join("\n"))
        }
    }
}
