use keygate_snapshot::State;
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::registry::Registry;

use crate::Kind;
use crate::planner::Planner;

type Labels<const N: usize> = [(&'static str, String); N];

/// The operator's Prometheus metrics. Only the leader's metrics describe the cluster.
#[derive(Clone, Default)]
pub struct Metrics {
    pub(crate) leader: Gauge,
    pub(crate) revision: Gauge,
    pub(crate) enforced_revision: Gauge,
    pub(crate) gateways: Gauge,
    pub(crate) shards: Gauge,
    pub(crate) global_policies_held_back: Gauge,
    pub(crate) published_bytes: Counter,
    waiting_changes: Gauge,
    subscriptions: Family<Labels<1>, Gauge>,
    not_ready: Family<Labels<2>, Gauge>,
    writes: Family<Labels<2>, Counter>,
    forbidden_watches: Family<Labels<1>, Gauge>,
}

impl Metrics {
    pub fn register(registry: &mut Registry) -> Self {
        let metrics = Self::default();
        let registry = registry.sub_registry_with_prefix("keygate_operator");
        for (name, help, gauge) in [
            ("leader", "1 while this operator leads", &metrics.leader),
            ("revision", "The revision last published", &metrics.revision),
            ("enforced_revision", "The lowest revision of any gateway", &metrics.enforced_revision),
            ("gateways", "Gateways with a Lease", &metrics.gateways),
            ("shards", "Shard ConfigMaps in the last revision", &metrics.shards),
            (
                "global_policies_held_back",
                "1 while a gateway is too old for the global policies",
                &metrics.global_policies_held_back,
            ),
            ("waiting_changes", "Changes that wait to be published", &metrics.waiting_changes),
        ] {
            registry.register(name, help, gauge.clone());
        }
        let Self { published_bytes, subscriptions, not_ready, writes, .. } = metrics.clone();
        registry.register("published_bytes", "Bytes written to ConfigMaps", published_bytes);
        registry.register("subscriptions", "Subscriptions by state", subscriptions);
        registry.register("not_ready", "Objects that are not Ready, by kind and reason", not_ready);
        registry.register("writes", "Writes to the API server, by target and result", writes);
        registry.register(
            "forbidden_watches",
            "Watches that RBAC refuses, by namespace; * is the whole cluster",
            metrics.forbidden_watches.clone(),
        );
        metrics
    }

    /// Adds `change` to the number of the namespace's watches that RBAC refuses, and returns the
    /// sum.
    pub(crate) fn count_unreadable(&self, namespace: &str, change: i64) -> i64 {
        let labels = [("watched_namespace", namespace.into())];
        self.forbidden_watches.get_or_create(&labels).inc_by(change) + change
    }

    pub(crate) fn forget_unreadable(&self) {
        self.forbidden_watches.clear();
    }

    pub(crate) fn count_write(&self, target: &str, succeeded: bool) {
        let result = if succeeded { "ok" } else { "error" };
        self.writes.get_or_create(&[("target", target.into()), ("result", result.into())]).inc();
    }

    pub(crate) fn count_objects(&self, planner: &Planner) {
        let mut states = [0; State::ALL.len()];
        let mut not_ready = std::collections::BTreeMap::<(Kind, &str), i64>::new();
        for (kind, state, not_ready_reason) in planner.object_states() {
            if let Some(state) = state {
                states[state as usize] += 1;
            }
            if let Some(reason) = not_ready_reason {
                *not_ready.entry((kind, reason)).or_default() += 1;
            }
        }
        for (state, count) in State::ALL.into_iter().zip(states) {
            self.subscriptions.get_or_create(&[("state", state.to_string())]).set(count);
        }
        self.not_ready.clear();
        for ((kind, reason), count) in not_ready {
            let labels = [("kind", kind.as_str().into()), ("reason", reason.into())];
            self.not_ready.get_or_create(&labels).set(count);
        }
        self.waiting_changes.set(planner.ledger().waiting_changes() as i64);
    }

    pub(crate) fn clear_leader_metrics(&self) {
        self.subscriptions.clear();
        self.not_ready.clear();
        self.global_policies_held_back.set(0);
        let Self { leader, revision, enforced_revision, gateways, shards, waiting_changes, .. } =
            self;
        for gauge in [leader, revision, enforced_revision, gateways, shards, waiting_changes] {
            gauge.set(0);
        }
    }
}
