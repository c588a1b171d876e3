//! Namespaces that the operator may not read. The operator would not see a revocation there, so
//! gateways admit no key and serve no Api of such a namespace. The namespace's routes, keys and
//! places stay reserved, since its objects probably still exist.

use std::collections::HashMap;

use keygate_snapshot::Name;

use super::status::reason::{Readiness, Reason};

/// For each namespace, how many of its watches RBAC refuses.
#[derive(Default)]
pub(super) struct UnreadableNamespaces(HashMap<String, u32>);

impl UnreadableNamespaces {
    /// Records that one watch is refused or allowed again. Returns whether the namespace has
    /// changed between readable and unreadable.
    pub(super) fn count(&mut self, namespace: String, is_readable: bool) -> bool {
        let before = self.0.remove(&namespace).unwrap_or(0);
        let after = if is_readable { before.saturating_sub(1) } else { before + 1 };
        self.0.extend((after > 0).then_some((namespace, after)));
        (before == 0) != (after == 0)
    }

    pub(super) fn contains(&self, object: &Name) -> bool {
        !self.0.is_empty() && self.0.contains_key(object.namespace())
    }

    /// The error for an object whose `field` refers to `object`, if `object` is in an unreadable
    /// namespace.
    pub(super) fn error_for(&self, field: &str, object: &Name) -> Option<Readiness> {
        self.contains(object).then(|| {
            Reason::NamespaceUnreadable.because(format!(
                "{field}: the operator may not read namespace {}; \
                 ask its administrator to restore its Role there",
                object.namespace()
            ))
        })
    }
}
