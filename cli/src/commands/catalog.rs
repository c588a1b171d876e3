use anyhow::Context;
use futures::StreamExt;
use k8s_openapi::api::core::v1::Namespace;
use keygate_crds::v1alpha1::{Api, Product};
use keygate_crds::{From, name_of};
use keygate_policy::Renewal;
use keygate_snapshot::Name;
use keygate_snapshot::current::{CountBy, Inbound, Item, Policies};
use serde::Serialize;

use super::cluster::{Cluster, ClusterFlags, is_forbidden};
use crate::exit::Exit;
use crate::output::{self, Format, plain};

#[derive(clap::Args)]
pub(crate) struct Catalog {
    /// Also products that only other namespaces may subscribe to
    #[arg(short = 'A', long)]
    all_namespaces: bool,
    /// Print the products as a list
    #[arg(short, long, value_enum)]
    output: Option<Format>,
    #[command(flatten)]
    cluster: ClusterFlags,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Listing {
    product: Name,
    display_name: String,
    description: String,
    terms: String,
    approval_required: bool,
    subscriptions_limit: Option<u32>,
    limits: Vec<String>,
    apis: Vec<ListedApi>,
}

/// If the user may not read the Api, only its name is known.
#[derive(Serialize)]
struct ListedApi {
    name: String,
    path: Option<String>,
    hosts: Vec<String>,
    limits: Vec<String>,
}

impl Catalog {
    pub(crate) async fn run(self) -> anyhow::Result<Exit> {
        let cluster = self.cluster.connect()?;
        let own_namespace = cluster.namespace.as_str();
        let products: Vec<Product> = match cluster.list(None).await {
            Err(error) if is_forbidden(&error) => {
                output::note(format!(
                    "Without the role keygate-catalog-reader, this shows only the Products in {own_namespace}."
                ));
                cluster.list(Some(own_namespace)).await
            }
            listed => listed,
        }
        .context("cannot list Products")?;
        let labels =
            match kube::Api::<Namespace>::all(cluster.client.clone()).get(own_namespace).await {
                Err(error) if is_forbidden(&error) => None,
                found => Some(found?.metadata.labels.unwrap_or_default()),
            };
        let is_offered = |product: &Product| {
            let consent = &product.spec.allowed_subscribers;
            let may_match_selector = labels.is_none() && consent.from == From::Selector;
            let allows = may_match_selector
                || consent.allows(name_of(product).namespace(), own_namespace, labels.as_ref());
            let is_listed = product.spec.published && product.spec.subscription_required;
            is_listed && (allows || self.all_namespaces && consent.from != From::None)
        };
        let listings =
            products.into_iter().filter(is_offered).map(|product| listing(&cluster, product));
        let all: Vec<_> = futures::stream::iter(listings).buffered(16).collect().await;
        match self.output {
            Some(format) => format.print(&all)?,
            None if all.is_empty() => output::note(format!(
                "Found no published Product for subscribers in {own_namespace}."
            )),
            None => output::print(all.iter().map(Listing::text).collect::<Vec<_>>().join("\n\n")),
        }
        Ok(Exit::Done)
    }
}

async fn listing(cluster: &Cluster, product: Product) -> Listing {
    let mut apis = Vec::new();
    for name in product.status.iter().flat_map(|status| &status.apis) {
        let (namespace, short) = name.split_once('/').unwrap_or_default();
        let spec = cluster.get::<Api>(&Name::new(namespace, short)).await.ok().map(|api| api.spec);
        let path = spec.as_ref().map(|spec| format!("/{}", spec.path.trim_matches('/')));
        let spec = spec.unwrap_or_default();
        apis.push(ListedApi {
            name: name.clone(),
            path,
            limits: limits(&spec.policies),
            hosts: spec.hosts,
        });
    }
    Listing {
        product: name_of(&product),
        limits: limits(&product.spec.policies),
        display_name: product.spec.display_name,
        description: product.spec.description,
        terms: product.spec.terms,
        approval_required: product.spec.approval_required,
        subscriptions_limit: product.spec.subscriptions_limit,
        apis,
    }
}

fn limits(policies: &Policies) -> Vec<String> {
    let counted_by = |by, key: &Option<String>| match (by, key) {
        (_, Some(key)) => format!(" for each {key}"),
        (CountBy::ClientIp, _) => " from each address".into(),
        (CountBy::Owner, _) => " for each owner".into(),
        _ => String::new(),
    };
    let describe = |Item { when, policy, .. }: &Item<Inbound>| {
        let limit = match (policy, policy.limit()) {
            (Inbound::ConcurrencyLimit(own), _) => {
                format!("{} calls at once{}", own.calls, counted_by(own.by, &own.key))
            }
            (_, limit) => {
                let own = limit?;
                let period = match own.renewal {
                    Renewal::Never => "in all".into(),
                    Renewal::Every(period) | Renewal::Sliding(period) => format!("per {period}"),
                    Renewal::Calendar(calendar) => {
                        format!("per calendar {calendar:?}").to_lowercase()
                    }
                };
                let kind = if own.is_quota { "a quota of " } else { "" };
                let cost =
                    own.cost.map(|cost| format!(", where a call costs {cost}")).unwrap_or_default();
                format!(
                    "{kind}{} {}s {period}{}{cost}",
                    own.allowance,
                    own.unit.noun(),
                    counted_by(own.by, &own.key)
                )
            }
        };
        Some(when.as_ref().map_or(limit.clone(), |when| format!("{limit} when {when}")))
    };
    policies.inbound.iter().filter_map(describe).collect()
}

impl Listing {
    fn text(&self) -> String {
        let api = |api: &ListedApi| {
            let address = api
                .path
                .iter()
                .map(|path| format!("at {}{path}", api.hosts.first().map_or("", String::as_str)));
            let facts: Vec<_> = address.chain(api.limits.clone()).collect();
            format!("{} {}", api.name, facts.join("; "))
        };
        let subscriptions_limit = self
            .subscriptions_limit
            .map(|limit| format!("at most {limit} subscriptions for each subscriber"));
        let rows = [
            ("About", self.description.clone()),
            ("APIs", self.apis.iter().map(api).collect::<Vec<_>>().join("\n")),
            (
                "Limits",
                self.limits
                    .iter()
                    .cloned()
                    .chain(subscriptions_limit)
                    .collect::<Vec<_>>()
                    .join("\n"),
            ),
            ("Approval", if self.approval_required { "required" } else { "not required" }.into()),
            ("Terms", self.terms.clone()),
        ];
        let mut lines = vec![format!("{}   {}", self.product, plain(&self.display_name))];
        for (label, text) in rows {
            let labels = std::iter::once(label).chain(std::iter::repeat(""));
            lines.extend(
                labels
                    .zip(text.lines())
                    .map(|(label, line)| format!("  {label:10}{}", plain(line))),
            );
        }
        lines.iter().map(|line| line.trim_end()).collect::<Vec<_>>().join("\n")
    }
}
