use anyhow::Context;
use keygate_crds::{Reference, Subscription, name_of};
use keygate_portal::requester;
use keygate_snapshot::{Scope, State};
use serde_json::json;

use super::cluster::{ClusterFlags, reference};
use super::owner;
use crate::exit::Exit;
use crate::output::{self, Format};

/// The last column is shown only if some Subscription came from the portal.
const COLUMNS: [&str; 9] =
    ["NAMESPACE", "NAME", "SCOPE", "OWNER", "STATE", "READY", "REASON", "EXPIRES", "REQUESTED-BY"];

#[derive(clap::Args)]
pub(crate) struct List {
    /// In every namespace
    #[arg(short = 'A', long)]
    all_namespaces: bool,
    /// Only this owner's Subscriptions. For a portal user, you can give their email address
    #[arg(long)]
    owner: Option<String>,
    /// Only those in this state
    #[arg(long, value_parser = state)]
    state: Option<State>,
    /// Only those to this Product; with no NS/, to any Product of that name
    #[arg(long, value_name = "[NS/]NAME", value_parser = reference)]
    product: Option<Reference>,
    /// Only those to this Api
    #[arg(long, value_name = "[NS/]NAME", value_parser = reference, conflicts_with = "product")]
    api: Option<Reference>,
    /// Only those that wait for an approval
    #[arg(long)]
    pending: bool,
    /// Print the objects as a List
    #[arg(short, long, value_enum)]
    output: Option<Format>,
    #[command(flatten)]
    cluster: ClusterFlags,
}

fn state(text: &str) -> Result<State, String> {
    let found = State::ALL.into_iter().find(|state| state.to_string().eq_ignore_ascii_case(text));
    found.ok_or_else(|| {
        format!("write one of {}", State::ALL.map(|state| state.to_string()).join(", "))
    })
}

impl List {
    pub(crate) async fn run(self) -> anyhow::Result<Exit> {
        let cluster = self.cluster.connect()?;
        let namespace = (!self.all_namespaces).then_some(cluster.namespace.as_str());
        let error_context = match namespace {
            Some(_) => "cannot list Subscriptions",
            None => {
                "cannot list all Subscriptions, which needs the role keygate-subscription-reader"
            }
        };
        let mut found: Vec<Subscription> = cluster.list(namespace).await.context(error_context)?;
        if let Some(owners) = self.owner.as_ref().map(|given| owner::resolve(&found, given)) {
            found.retain(|subscription| owner::is_among(subscription, &owners));
        }
        found.retain(|subscription| self.matches(subscription));
        found.iter_mut().for_each(|subscription| subscription.metadata.managed_fields = None);
        match self.output {
            Some(format) => {
                format.print(&json!({"apiVersion": "v1", "kind": "List", "items": found}))?
            }
            None if found.is_empty() => output::note("No Subscriptions match."),
            None => {
                let has_requesters =
                    found.iter().any(|subscription| !requester(&subscription.metadata).is_empty());
                let shown = COLUMNS.len() - usize::from(!has_requesters);
                output::table(&COLUMNS[..shown], found.into_iter().map(row));
            }
        }
        Ok(Exit::Done)
    }

    fn matches(&self, subscription: &Subscription) -> bool {
        let status = subscription.status.as_ref();
        let reason =
            status.and_then(|status| status.progress.ready()).map(|ready| ready.reason.as_str());
        let in_scope = match (
            subscription.spec.scope.resolve(name_of(subscription).namespace()),
            &self.product,
            &self.api,
        ) {
            (_, None, None) => true,
            (Scope::Product(name), Some(wanted), _) | (Scope::Api(name), _, Some(wanted)) => {
                wanted.resolve(name.namespace()) == name
            }
            _ => false,
        };
        in_scope
            && self.state.is_none_or(|state| status.and_then(|status| status.state) == Some(state))
            && (!self.pending || reason == Some("AwaitingApproval"))
    }
}

fn row(subscription: Subscription) -> [String; 9] {
    let (name, status) = (name_of(&subscription), subscription.status.unwrap_or_default());
    let (ready, reason) =
        status.progress.ready().map(|c| (c.status.clone(), c.reason.clone())).unwrap_or_default();
    let state = status.state.map(|state| state.to_string()).unwrap_or_default();
    let (owner, expires) =
        (subscription.spec.owner, subscription.spec.expires_at.unwrap_or_default());
    [
        name.namespace().into(),
        name.name().into(),
        status.scope,
        owner,
        state,
        ready,
        reason,
        expires,
        requester(&subscription.metadata),
    ]
}
