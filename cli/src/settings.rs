//! The operator's flags, which `dev` and `check` take too.

use std::path::{Path, PathBuf};

use anyhow::{Context, bail};
use keygate_operator::Settings;
use keygate_snapshot::Name;
use keygate_snapshot::current::Policies;

use crate::manifests;

pub(crate) const OWN_NAMESPACE: &str = "keygate-system";
/// The default of `keygate portal`, and the portal's namespace for commands that run with no
/// cluster.
pub(crate) const PORTAL_NAMESPACE: &str = "keygate-portal";

#[derive(clap::Args)]
pub(crate) struct OperatorFlags {
    /// The namespace where keygate is installed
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
    /// A YAML file of policies for every call: {inbound: [...], outbound: [...], onError: [...]}
    #[arg(long, value_name = "FILE")]
    global_policies: Option<PathBuf>,
    /// The namespace for the portal's Subscriptions. Default: none in a cluster, and otherwise
    /// keygate-portal
    #[arg(long, value_name = "NS", value_parser = namespace)]
    portal_namespace: Option<String>,
    /// What each new key starts with, so that secret scanners can recognise it. Default: nothing
    #[arg(long, value_name = "TEXT")]
    key_prefix: Option<String>,
    /// An audience that Apis may get ServiceAccounts' tokens for, with oauth2.federated
    #[arg(long, value_name = "TEXT", value_delimiter = ',')]
    federated_audience: Vec<String>,
}

pub(crate) fn namespace(text: &str) -> Result<String, &'static str> {
    Name::is_namespace(text)
        .then(|| text.into())
        .ok_or("write a namespace's name, in lower-case letters, digits and -")
}

impl OperatorFlags {
    /// The settings for a command that works on manifest files.
    pub(crate) fn settings(&self) -> anyhow::Result<Settings> {
        self.rules.settings(&self.namespace)
    }

    /// The settings for an operator in a cluster. The portal's namespace has no default there,
    /// because a tenant could own a namespace of that name.
    pub(crate) fn settings_in_cluster(&self) -> anyhow::Result<Settings> {
        self.rules.with_portal(&self.namespace, self.rules.portal_namespace.as_deref())
    }
}

impl Rules {
    /// The settings for a command that works on manifest files. `namespace` is keygate's own.
    pub(crate) fn settings(&self, namespace: &str) -> anyhow::Result<Settings> {
        self.with_portal(namespace, self.portal_namespace(namespace))
    }

    /// The portal's namespace for a command that works on manifest files. `None` if the default is
    /// an admin namespace.
    pub(crate) fn portal_namespace(&self, keygate_namespace: &str) -> Option<&str> {
        let is_free = keygate_namespace != PORTAL_NAMESPACE
            && self.admin_namespace.iter().all(|n| n != PORTAL_NAMESPACE);
        self.portal_namespace.as_deref().or(is_free.then_some(PORTAL_NAMESPACE))
    }

    fn with_portal(&self, namespace: &str, portal: Option<&str>) -> anyhow::Result<Settings> {
        let settings =
            Settings::new(namespace.into(), self.admin_namespace.clone(), Default::default())?
                .with_global_policies(global_policies(self.global_policies_file())?)
                .context("the global policies cannot be built")?
                .with_federated_audiences(self.federated_audience.clone())
                .with_key_prefix(self.key_prefix.clone().unwrap_or_default())?;
        Ok(match portal {
            Some(portal) => settings.with_portal_namespace(portal.into())?,
            None => settings,
        })
    }

    pub(crate) fn global_policies_file(&self) -> Option<&Path> {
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
