//! The rate limits and quotas on a Product's calls, wherever they are declared, and what is left of
//! each quota.

use std::sync::Arc;

use futures::future::join_all;
use keygate_counters::{Meter, QuotaUse};
use keygate_policy::{PolicyScope, Renewal, Unit};
use keygate_snapshot::current::{CountBy, Policies};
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
    quota: Option<keygate_policy::Limit>,
}

pub(crate) struct QuotaUsage {
    /// Differs for each quota, and changes when its size or its period does.
    pub id: String,
    pub description: String,
    pub allowance: u64,
    /// That, with its unit.
    pub allowance_text: String,
    pub unit: Unit,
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
                let quota = item.policy.limit().filter(|limit| limit.is_quota);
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
                    false => Some(meter.quota(scope, &quota, name, tenant).await?),
                };
                let period = match quota.renewal {
                    Renewal::Every(period) => period.duration().as_secs().to_string(),
                    Renewal::Calendar(calendar) => format!("{calendar:?}"),
                    _ => "0".into(),
                };
                let keygate_policy::Limit { allowance, unit, .. } = quota;
                let id = format!(
                    "{}:{allowance}:{period}",
                    quota.id(scope).trim_start_matches("quota:")
                );
                let (allowance_text, is_by_owner) =
                    (format::allowance(allowance, &quota), quota.by == CountBy::Owner);
                Some(QuotaUsage {
                    id,
                    description,
                    allowance,
                    allowance_text,
                    unit,
                    is_by_owner,
                    state,
                })
            });
        }
        join_all(reads).await.into_iter().collect()
    }
}
