//! `keygate import`. Neither form needs a cluster or the network.

use std::io::{IsTerminal, Write};
use std::path::PathBuf;

use keygate_import::{AzureOptions, Folder, OpenApiOptions};

use crate::exit::Exit;
use crate::output;
use crate::settings::{OWN_NAMESPACE, namespace};

#[derive(clap::Subcommand)]
pub(crate) enum Import {
    /// Turn an export of Azure API Management into manifests and a report
    Azure(Azure),
    /// Turn an OpenAPI document into an Api and an ApiDocument
    Openapi(Openapi),
}

#[derive(clap::Args)]
pub(crate) struct Azure {
    /// An APIOps folder, an ARM template or its folder, or a zip of either
    path: PathBuf,
    /// The folder for the manifests and the report. It gets no keys, and is ready for Git
    #[arg(short, long, value_name = "DIR")]
    output: PathBuf,
    /// The namespace for Apis, Products and Subscriptions
    #[arg(short, long, default_value = "default", value_name = "NS", value_parser = namespace)]
    namespace: String,
    /// Azure's list of subscriptions with their keys, as scripts/azure-subscriptions.sh writes it
    #[arg(long, value_name = "FILE", requires = "secrets_output")]
    subscriptions: Option<PathBuf>,
    /// The folder for Secrets with keys and backends' credentials. Keep it out of Git
    #[arg(long, value_name = "DIR")]
    secrets_output: Option<PathBuf>,
    /// Offer the Products in the portal that uses this namespace, and put users' Subscriptions
    /// there
    #[arg(long, value_name = "NS", value_parser = namespace)]
    portal_namespace: Option<String>,
    /// The namespace where keygate is installed, for all-APIs Subscriptions and an Api at the root
    #[arg(long, default_value = OWN_NAMESPACE, value_name = "NS", value_parser = namespace)]
    keygate_namespace: String,
    /// Where scopes share a -by-key counter in Azure, give each scope its own counter
    #[arg(long)]
    split_counters: bool,
    /// Apply APIOps' overrides for one environment, such as configuration.prod.yaml
    #[arg(long, value_name = "FILE")]
    configuration: Option<PathBuf>,
    /// What context.Deployment.Region gives, such as "West Europe". Default: the export's location
    #[arg(long)]
    region: Option<String>,
    /// The instance's name, for context.Deployment. Default: the one in the export
    #[arg(long, value_name = "NAME")]
    service_name: Option<String>,
    /// The Entra tenant of the managed identities
    #[arg(long, value_name = "ID", value_parser = entra_id)]
    tenant_id: Option<String>,
    /// The client id of the identity that stands in for the instance's own managed identity
    #[arg(long, value_name = "ID", value_parser = entra_id)]
    client_id: Option<String>,
    /// Write to folders that are not empty, and remove the objects of an earlier import from them
    #[arg(long)]
    force: bool,
}

#[derive(clap::Args)]
pub(crate) struct Openapi {
    /// OpenAPI 2.0 or 3, as YAML or JSON; - for standard input
    file: PathBuf,
    /// The folder for the two files. Default: standard output
    #[arg(short, long, value_name = "DIR")]
    output: Option<PathBuf>,
    /// The objects' namespace. Default: none is written
    #[arg(short, long, value_name = "NS", value_parser = namespace)]
    namespace: Option<String>,
    /// The objects' name. Default: from the document's title
    #[arg(long)]
    name: Option<String>,
    /// The path to serve the Api under. Default: its name
    #[arg(long)]
    path: Option<String>,
    /// The backend. Default: the document's first server
    #[arg(long, value_name = "URL")]
    service_url: Option<String>,
    /// Check each JSON request against the document's schema
    #[arg(long)]
    validate: bool,
    /// Write to a folder that is not empty
    #[arg(long)]
    force: bool,
}

fn entra_id(text: &str) -> Result<String, &'static str> {
    let is_id = (1..=253).contains(&text.len())
        && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b".-".contains(&byte));
    is_id.then(|| text.into()).ok_or("write the id as Entra shows it")
}

impl Import {
    pub(crate) fn run(self) -> anyhow::Result<Exit> {
        match self {
            Self::Azure(command) => command.run(),
            Self::Openapi(command) => command.run(),
        }
    }
}

impl Azure {
    fn run(self) -> anyhow::Result<Exit> {
        let folder = Folder::claim(&self.output, "--output", self.force)?;
        if self.secrets_output.iter().chain(&self.subscriptions).any(|path| folder.holds(path)) {
            return Ok(Exit::usage(
                "keep --secrets-output and --subscriptions outside --output, which is for Git",
            ));
        }
        if folder.holds(&self.path) {
            return Ok(Exit::usage("keep the export outside --output, since it may hold secrets"));
        }
        if self
            .portal_namespace
            .as_ref()
            .is_some_and(|portal| [&self.namespace, &self.keygate_namespace].contains(&portal))
        {
            return Ok(Exit::usage("give the portal a namespace of its own in --portal-namespace"));
        }
        let claim = |path: &PathBuf| Folder::claim(path, "--secrets-output", self.force);
        let secrets = self.secrets_output.as_ref().map(claim).transpose()?;
        if secrets.as_ref().is_some_and(|secrets| secrets.holds(&self.output)) {
            return Ok(Exit::usage("keep --output outside --secrets-output"));
        }
        let mut options = AzureOptions::default();
        (options.namespace, options.keygate_namespace) = (self.namespace, self.keygate_namespace);
        (options.portal_namespace, options.splits_counters) =
            (self.portal_namespace, self.split_counters);
        (options.region, options.service_name) = (self.region, self.service_name);
        (options.tenant_id, options.client_id) = (self.tenant_id, self.client_id);
        options.configuration = self.configuration;
        options.keeps_secrets = secrets.is_some();

        let mut line = ProgressLine::default();
        line.show(0, 1);
        let import = keygate_import::azure(
            &self.path,
            self.subscriptions.as_deref(),
            &options,
            &mut |done, all| line.show(done, all),
        );
        drop(line);
        let import = import?;
        if let Some(secrets) = secrets {
            secrets.clear()?;
            secrets.write_secrets(&import.secrets)?;
        }
        folder.clear()?;
        folder.write(&import.files)?;
        output::print(import.summary);
        output::print(format!("Read {} next.", self.output.join("README.md").display()));
        Ok(Exit::Done)
    }
}

/// A progress line, shown only on a terminal and erased when it is dropped.
#[derive(Default)]
struct ProgressLine(Option<usize>);

impl ProgressLine {
    fn show(&mut self, done: usize, all: usize) {
        let percent = 100 * done / all.max(1);
        if self.0 != Some(percent) && std::io::stderr().is_terminal() {
            self.0 = Some(percent);
            write!(std::io::stderr(), "\rImporting: {percent}%").ok();
        }
    }
}

impl Drop for ProgressLine {
    fn drop(&mut self) {
        if self.0.is_some() {
            write!(std::io::stderr(), "\r{:16}\r", "").ok();
        }
    }
}

impl Openapi {
    fn run(self) -> anyhow::Result<Exit> {
        let claim = |path: &PathBuf| Folder::claim(path, "--output", self.force);
        let folder = self.output.as_ref().map(claim).transpose()?;
        let mut options = OpenApiOptions::default();
        (options.namespace, options.name) = (self.namespace, self.name);
        (options.path, options.service_url) = (self.path, self.service_url);
        options.validates = self.validate;
        let import = keygate_import::openapi(&self.file, &options)?;
        import.warnings.iter().for_each(|warning| output::note(format!("warning: {warning}")));
        if let Some((folder, path)) = folder.zip(self.output) {
            folder.write(&import.files)?;
            import.files.iter().for_each(|file| output::print(path.join(&file.path).display()));
        } else {
            let texts: Vec<_> = import.files.iter().map(|file| file.text.as_str()).collect();
            output::print(texts.join("---\n").trim_end_matches('\n'));
        }
        Ok(Exit::Done)
    }
}
