//! An operator that is not the leader. It watches every object, so that it can take over without
//! listing them again.

use kube::Client;
use tokio::time::Instant;

use super::Options;
use super::gateway_leases::GatewayLeases;
use super::publisher::PublishedSnapshot;
use super::watch::{Observation, PAUSE_CONFIG_MAP, Watches};
use crate::planner::Planner;
use crate::random::random_bytes;

pub(super) struct Standby {
    pub watches: Watches,
    pub planner: Planner,
    pub gateway_leases: GatewayLeases,
    pub published: PublishedSnapshot,
    is_paused: bool,
    /// How many watches have yet to send `CaughtUp`.
    behind: usize,
}

impl Standby {
    /// Returns once every watch has finished its first list. Planning any sooner would take an
    /// object that is not yet listed for a deleted object.
    pub(super) async fn list(client: &Client, options: &Options) -> Self {
        let watches = Watches::start(client, options);
        let mut standby = Self {
            planner: Planner::new(options.settings.clone(), Box::new(random_bytes)),
            gateway_leases: GatewayLeases::default(),
            published: PublishedSnapshot::default(),
            is_paused: false,
            behind: watches.len(),
            watches,
        };
        standby.follow_while(|standby| standby.behind > 0).await;
        tracing::info!("listed everything");
        standby
    }

    pub(super) async fn follow(&mut self) {
        self.follow_while(|_| true).await;
    }

    /// Waits until the pause ConfigMap is gone, and then until the watches have delivered
    /// everything that the last leader may have seen. With older data, this operator could undo a
    /// revocation. Returns `None` if the operator has been paused again by then.
    pub(super) async fn catch_up(mut self) -> Option<Self> {
        if self.is_paused {
            tracing::warn!(
                "paused, so nothing is issued or revoked; delete ConfigMap {PAUSE_CONFIG_MAP}"
            );
            self.follow_while(|standby| standby.is_paused).await;
        }
        self.watches.catch_up();
        self.behind = self.watches.len();
        self.follow_while(|standby| standby.behind > 0).await;
        (!self.is_paused).then_some(self)
    }

    async fn follow_while(&mut self, condition: impl Fn(&Self) -> bool) {
        while condition(self)
            && let Some(observation) = self.watches.observations.recv().await
        {
            match observation {
                Observation::Planner(change) => self.planner.observe_as_standby(change),
                Observation::Gateway(name, lease) => {
                    self.gateway_leases.observe(name.name(), lease, Instant::now())
                }
                Observation::ConfigMap(name, map) => {
                    self.published.observe(name.name(), map.map(|map| *map))
                }
                Observation::Credentials => {}
                Observation::Paused(is_paused) => self.is_paused = is_paused,
                Observation::CaughtUp => self.behind -= 1,
                Observation::Interrupted => self.gateway_leases.extend_for_outage(Instant::now()),
            }
        }
    }
}
