//! The operator's flags, which `dev` and `check` take too.

use std::path::{Path, PathBuf};

use anyhow::{Context, bail};
use keygate_operator::Settings;
use keygate_snapshot::policy::Policies;

use crate::manifests;

pub(crate) const OWN_NAMESPACE: &str = "keygate-system";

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
}

impl OperatorFlags {
    pub(crate) fn settings(&self) -> anyhow::Result<Settings> {
        self.rules.settings(&self.namespace)
    }
}

impl Rules {
    pub(crate) fn settings(&self, namespace: &str) -> anyhow::Result<Settings> {
        let policies = self.global_policies.as_deref().map(read_policies).transpose()?;
        let settings = Settings::new(
            namespace.into(),
            self.admin_namespace.clone(),
            policies.unwrap_or_default(),
        );
        settings.context("the global policies cannot be built")
    }

    pub(crate) fn file(&self) -> Option<&Path> {
        self.global_policies.as_deref()
    }
}

fn read_policies(path: &Path) -> anyhow::Result<Policies> {
    match manifests::global_policies(path) {
        Ok(policies) => Ok(policies),
        Err(findings) => {
            let findings: Vec<_> = findings.iter().map(ToString::to_string).collect();
            bail!("the global policies cannot be read:\n{}", findings.join("\n"))
        }
    }
}
