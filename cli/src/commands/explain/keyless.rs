//! Why gateways know no key of the Subscription that `explain` was given.

use keygate_crds::{Progress, Subscription};
use keygate_operator::{Kind, LocalPlanner};
use keygate_snapshot::Name;
use serde_json::Value;

use crate::commands::cluster::Cluster;
use crate::manifests::name_in;
use crate::output::plain;

pub(super) fn in_files(local: &LocalPlanner, manifests: &[Value], name: &Name) -> String {
    let Some(report) = local.reports().find(|r| r.kind == Kind::Subscription && r.name == name)
    else {
        return format!(
            "there is no Subscription {name} in these files; correct the name or its namespace"
        );
    };
    let source = report.object["spec"]["keys"]["from"]["secretName"].as_str();
    let is_given = |secret: &Name| {
        manifests.iter().any(|one| one["kind"] == "Secret" && name_in(one) == *secret)
    };
    match source.map(|secret| name.sibling(secret)).filter(|secret| !is_given(secret)) {
        Some(secret) => format!(
            "Subscription {name} takes its keys from Secret {secret}, which is not in these files; add it with another -f"
        ),
        None => by_status(name, Some(&report.progress)),
    }
}

pub(super) async fn in_cluster(cluster: &Cluster, name: &Name) -> String {
    match cluster.api::<Subscription>(name.namespace()).get_opt(name.name()).await {
        Ok(None) => format!("there is no Subscription {name}; correct the name or its namespace"),
        Ok(Some(found)) => by_status(name, found.status.as_ref().map(|status| &status.progress)),
        // The Role keygate-explainer gives no right to read Subscriptions.
        Err(_) => by_status(name, None),
    }
}

fn by_status(name: &Name, progress: Option<&Progress>) -> String {
    let why = progress.and_then(Progress::ready).filter(|ready| !ready.is_true());
    let why = why.map_or("check its name and its status", |ready| &ready.message);
    format!("gateways know no key of Subscription {name}, so any gets 401: {}", plain(why))
}
