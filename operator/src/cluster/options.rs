use std::collections::HashSet;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use crate::{Metrics, Settings};

/// The configuration for [`run`](crate::run).
pub struct Options {
    pub settings: Settings,
    /// The namespaces to watch besides the operator's own and the portal's. Empty means all
    /// namespaces.
    pub watch_namespaces: Vec<String>,
    /// This operator's unique name in the leader election.
    pub identity: String,
    pub metrics: Metrics,
    /// Set once the operator has listed every object, whether it is the leader or not.
    pub ready: Arc<AtomicBool>,
}

impl Options {
    /// The namespaces to watch, or `None` for all.
    pub(super) fn scopes(&self) -> HashSet<Option<&str>> {
        let own = [Some(self.settings.namespace.as_str()), self.settings.portal()];
        match &self.watch_namespaces[..] {
            [] => [None].into(),
            named => named
                .iter()
                .map(String::as_str)
                .chain(own.into_iter().flatten())
                .map(Some)
                .collect(),
        }
    }
}
