use anyhow::ensure;
use keygate_crds::history::Change;
use keygate_snapshot::State;

use super::paste;
use super::trace::{Finding, Trace};
use crate::commands::cluster::ClusterFlags;
use crate::commands::source::{FileFlags, Installation};
use crate::exit::Exit;
use crate::output::{self, Format};

#[derive(clap::Args)]
pub(crate) struct Whois {
    /// Print the findings as a list of mappings
    #[arg(short, long, value_enum)]
    output: Option<Format>,
    #[command(flatten)]
    installation: Installation,
    #[command(flatten)]
    cluster: ClusterFlags,
    #[command(flatten)]
    files: FileFlags,
    #[command(flatten)]
    stray: paste::StrayArguments,
}

impl Whois {
    /// Exits with 1 if no key is known.
    pub(crate) async fn run(self) -> anyhow::Result<Exit> {
        if let Some(exit) = self.stray.refuse("whois") {
            return Ok(exit);
        }
        ensure!(
            !self.files.read_stdin(),
            "standard input can give the manifests or the key, not both"
        );
        let candidates = paste::read_stdin()?;
        let mut trace = Trace::new(&candidates);
        if self.files.are_given() {
            trace.search_files(&self.files.plan(&self.installation)?.0);
        } else {
            let cluster = self.cluster.connect()?;
            trace.search_present_keys(&cluster, &self.installation.keygate_namespace).await?;
            trace.search_replaced_keys(&cluster).await?;
        }
        let findings = trace.findings();
        match self.output {
            Some(format) => format.print(&findings)?,
            None if findings.is_empty() => {}
            None => output::table(
                &["SUBSCRIPTION", "OWNER", "SLOT", "STATE", "KEY"],
                findings.iter().map(row),
            ),
        }
        if findings.is_empty() {
            output::note(trace.nothing_found());
            return Ok(Exit::Failed);
        }
        Ok(Exit::Done)
    }
}

fn row(found: &Finding) -> [String; 5] {
    let key = match (found.replaced_at, found.replaced_how) {
        (None, _) if found.state == Some(State::Active) => "works".into(),
        (None, _) => "works once the Subscription is Active".into(),
        (Some(time), Some(Change::KeyRegenerated)) => format!("regenerated at {time:.0}"),
        (Some(time), Some(Change::KeyRotated)) => format!("rotated at {time:.0}"),
        (Some(time), _) => format!("replaced at {time:.0}"),
    };
    let state = found.state.map(|state| state.to_string()).unwrap_or_default();
    [found.subscription.to_string(), found.owner.clone(), found.slot.as_str().into(), state, key]
}
