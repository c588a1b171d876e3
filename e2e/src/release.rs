use serde_json::Value;

use crate::{ControlPlane, Run};

/// The chart, installed with Helm.
pub struct Release<'a> {
    pub plane: &'a ControlPlane,
    pub namespace: String,
}

impl<'a> Release<'a> {
    /// Installs, or upgrades.
    pub fn install(plane: &'a ControlPlane, namespace: &str, values: &Value) -> Self {
        let words = format!(
            "upgrade --install keygate charts/keygate -n {namespace} --create-namespace -f -"
        );
        plane.helm(&words).feed(values.to_string()).ok();
        Self { plane, namespace: namespace.into() }
    }

    /// The operator's writes, but for Leases.
    pub fn operator_writes(&self) -> Vec<crate::Write> {
        let mut writes = self.plane.writes_by(&self.namespace, "keygate-operator");
        writes.retain(|write| write.resource != "leases");
        writes
    }
}
