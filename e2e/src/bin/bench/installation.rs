//! keygate as the control plane's benchmark installs it.

use std::time::{Duration, Instant};

use keygate_e2e::{ControlPlane, Pod, Release};

use crate::load::cpu_nanoseconds;

pub(crate) const SUBSCRIPTIONS: &str =
    "/apis/keygate.dev/v1alpha1/namespaces/default/subscriptions";
/// After this long, a cluster that is still busy is measured as it is.
const PATIENCE: Duration = Duration::from_secs(180);

pub(crate) struct Bench<'a> {
    pub release: Release<'a>,
    pub operator: Pod,
    pub gateways: [Pod; 2],
}

impl Bench<'_> {
    pub(crate) fn plane(&self) -> &ControlPlane {
        self.release.plane
    }

    pub(crate) fn published_bytes(&self) -> f64 {
        self.operator.metric("keygate_operator_published_bytes_total")
    }

    /// Waits until Kubernetes and the operator use under a fifth of a core for three seconds.
    /// Gives the seconds that it took.
    pub(crate) fn come_to_rest(&self) -> f64 {
        let (mut ids, started) = (self.plane().process_ids(), Instant::now());
        ids.push(self.operator.process.id());
        // The operator may be stopped.
        ids.retain(|id| std::fs::exists(format!("/proc/{id}")).unwrap());
        loop {
            let before = cpu_nanoseconds(&ids);
            std::thread::sleep(Duration::from_secs(3));
            if cpu_nanoseconds(&ids) - before < 3e9 / 5.0 || started.elapsed() > PATIENCE {
                return started.elapsed().as_secs_f64();
            }
        }
    }
}
