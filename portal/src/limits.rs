//! The rate limits and quotas on a Product's calls, wherever they are declared, and what is left of
//! each quota.

use std::sync::Arc;

use futures::future::join_all;
use keygate_counters::{Meter, QuotaUse};
use keygate_policy::PolicyScope;
use keygate_policy::spec::Quota;
use keygate_snapshot::current::{CountBy, Inbound, Policies};
use keygate_snapshot::{Name, Scope};

use crate::directory::{Api, Directory, Product, SubscriptionSummary};
use crate::format;
use crate::text::short_name;

const MAX_QUOTAS: usize = 64;

/// The objects whose policies a call can meet.
pub(crate) struct LimitSources {
    global: Arc<Policies>,
    product: Option<Arc<Product>>,
    apis: Vec<Arc<Api>>,
}

pub(crate) struct Limit<'a> {
    /// Such as `Orders, create: 100 calls a day, for each subscription`.
    pub description: String,
    scope: PolicyScope<'a>,
    quota: Option<&'a Quota>,
}

pub(crate) struct QuotaUsage {
    /// Differs for each quota, and changes when its size or its period does.
    pub id: String,
    pub description: String,
    pub calls: u64,
    pub is_by_owner: bool,
    /// `None` for a quota by address or by key, which has no one counter for a subscription.
    pub state: Option<QuotaUse>,
}

impl LimitSources {
    pub(crate) fn of_product(global: Arc<Policies>, directory: &Directory, name: &Name) -> Self {
        let product = directory.catalogue.products.get(name).cloned();
        let apis = product.iter().flat_map(|product| &product.apis);
        let apis = apis.filter_map(|api| directory.catalogue.apis.get(api).cloned()).collect();
        Self { global, product, apis }
    }

    /// The sources that apply to an Api in every Product.
    pub(crate) fn of_api(global: Arc<Policies>, api: Arc<Api>) -> Self {
        Self { global, product: None, apis: vec![api] }
    }

    pub(crate) fn limits(&self) -> impl Iterator<Item = Limit<'_>> {
        let of_product =
            self.product.iter().map(|p| (PolicyScope::Product(&p.name), "", &p.spec.policies));
        let of_apis = self.apis.iter().flat_map(|api| {
            let of_operations = api.spec.operations.iter().map(|operation| {
                (
                    PolicyScope::Operation(&api.name, &operation.name),
                    api.title(),
                    &operation.policies,
                )
            });
            [(PolicyScope::Api(&api.name), api.title(), &api.spec.policies)]
                .into_iter()
                .chain(of_operations)
        });
        let all = [(PolicyScope::Global, "", &*self.global)].into_iter().chain(of_product);
        all.chain(of_apis).flat_map(|(scope, api, policies)| {
            policies.inbound.iter().filter_map(move |item| {
                let limit = format::limit(item)?;
                let description = match scope {
                    PolicyScope::Api(_) => format!("{}: {limit}", short_name(api)),
                    PolicyScope::Operation(_, name) => {
                        format!("{}, {name}: {limit}", short_name(api))
                    }
                    _ => limit,
                };
                let quota =
                    if let Inbound::Quota(quota) = &item.policy { Some(quota) } else { None };
                Some(Limit { description, scope, quota })
            })
        })
    }

    /// Returns `None` while the counters cannot be read.
    pub(crate) async fn read_quotas(
        &self,
        meter: &Meter,
        summary: &SubscriptionSummary,
    ) -> Option<Vec<QuotaUsage>> {
        let (name, product) = (&summary.name, Scope::Product(summary.product.clone()));
        let tenant = &product.tenant(name, &summary.owner, Some(name.namespace()));
        let mut reads = Vec::new();
        for Limit { description, scope, quota } in self.limits() {
            let Some(quota) = quota.filter(|_| reads.len() < MAX_QUOTAS) else { continue };
            reads.push(async move {
                let state = match quota.key.is_some() || quota.by == CountBy::ClientIp {
                    true => None,
                    false => Some(meter.quota(scope, quota, name, tenant).await?),
                };
                let Quota { name, calls, renewal_period, by, .. } = quota;
                let period = renewal_period.map_or(0, |period| period.duration().as_secs());
                let id =
                    format!("{scope}:{}:{calls}:{period}", name.as_deref().unwrap_or_default());
                let is_by_owner = *by == CountBy::Owner;
                Some(QuotaUsage { id, description, calls: calls.get(), is_by_owner, state })
            });
        }
        join_all(reads).await.into_iter().collect()
    }
}
