//! The running gateways and the revisions that they enforce, read from their Leases.

use std::collections::HashMap;
use std::time::Duration;

use k8s_openapi::api::coordination::v1::Lease;
use keygate_snapshot::{LEASE_FEATURE_LEVEL, LEASE_REVISION};
use kube::ResourceExt;
use tokio::time::Instant;

const RETRY: Duration = Duration::from_secs(2);
/// After an outage, gateways get this long to renew their Leases.
const OUTAGE_GRACE: Duration = Duration::from_secs(10);

#[derive(Default)]
pub(super) struct GatewayLeases(HashMap<String, Gateway>);

struct Gateway {
    revision: u64,
    feature_level: u32,
    version: String,
    /// When the Lease expires. It is counted on the operator's clock, from when the operator saw
    /// the Lease change, so the two clocks need not agree.
    expires: Instant,
}

impl GatewayLeases {
    pub(super) fn observe(&mut self, name: &str, lease: Option<Box<Lease>>, now: Instant) {
        let Some(lease) = lease else { return drop(self.0.remove(name)) };
        let version = lease.resource_version().unwrap_or_default();
        if self.0.get(name).is_some_and(|known| known.version == version) {
            return;
        }
        let revision = lease.annotations().get(LEASE_REVISION).and_then(|text| text.parse().ok());
        let level = lease.annotations().get(LEASE_FEATURE_LEVEL).and_then(|text| text.parse().ok());
        let feature_level = level.unwrap_or(1).max(1);
        let seconds = lease.spec.and_then(|spec| spec.lease_duration_seconds).unwrap_or(0);
        let expires = now + Duration::from_secs(seconds.unsigned_abs().into());
        self.0.insert(
            name.into(),
            Gateway { revision: revision.unwrap_or(0), feature_level, version, expires },
        );
    }

    pub(super) fn len(&self) -> usize {
        self.0.len()
    }

    /// The lowest revision of any gateway. A revision above `latest` comes from a root ConfigMap
    /// that was lost, and counts as 0.
    pub(super) fn enforced(&self, latest: u64) -> Option<u64> {
        self.0.values().map(|g| if g.revision > latest { 0 } else { g.revision }).min()
    }

    pub(super) fn lowest_feature_level(&self) -> Option<u32> {
        self.0.values().map(|gateway| gateway.feature_level).min()
    }

    pub(super) fn highest(&self) -> u64 {
        self.0.values().map(|gateway| gateway.revision).max().unwrap_or(0)
    }

    /// The names and versions of the expired Leases, for the caller to delete. A gateway counts
    /// until its Lease is gone: if the gateway did renew and the operator's watch has stalled, the
    /// deletion fails.
    pub(super) fn take_expired(&mut self, now: Instant) -> Vec<(String, String)> {
        let expired = self.0.iter_mut().filter(|(_, gateway)| gateway.expires <= now);
        let take = |(name, gateway): (&String, &mut Gateway)| {
            gateway.expires = now + RETRY;
            (name.clone(), gateway.version.clone())
        };
        expired.map(take).collect()
    }

    /// Postpones every expiry. While the operator cannot reach the API server, gateways may be
    /// unable to renew their Leases too.
    pub(super) fn extend_for_outage(&mut self, now: Instant) {
        self.0
            .values_mut()
            .for_each(|gateway| gateway.expires = gateway.expires.max(now + OUTAGE_GRACE));
    }
}
