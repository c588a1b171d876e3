//! A released gateway refuses a whole snapshot for one field that it does not know, and so would miss
//! every later revocation. An object that any live gateway cannot read is therefore published as
//! broken, until the last such gateway has gone.

use keygate_policy::Requirement;
use keygate_snapshot::EntryId;

use super::objects::Catalog;
use super::resolved::ResolvedCatalog;
use crate::planner::status::reason::{Readiness, Reason};

impl Catalog {
    pub(super) fn close_apis_for_old_gateways(&self, next: &mut ResolvedCatalog) {
        for (name, entry) in &mut next.apis {
            if let Some(error) = self.apis.get(name).and_then(|api| self.too_new(&api.requirement))
            {
                *entry = entry.to_broken().into();
                next.errors.insert(EntryId::Api(name.clone()), error);
            }
        }
    }

    pub(super) fn close_products_for_old_gateways(&self, next: &mut ResolvedCatalog) {
        for (name, entry) in &mut next.products {
            if let Some(error) = self.products.get(name).and_then(|p| self.too_new(&p.requirement))
            {
                *entry = entry.to_broken().into();
                next.errors.insert(EntryId::Product(name.clone()), error);
            }
        }
    }

    fn too_new(&self, requirement: &Option<Requirement>) -> Option<Readiness> {
        let Requirement { level, field, .. } = requirement.as_ref()?;
        (*level > self.gateway_level?).then(|| {
            Reason::GatewayTooOld.because(format!(
                "spec.{field}: a running gateway is too old for this; finish upgrading the gateways, \
                 or remove it. Until then, calls get 503"
            ))
        })
    }
}
