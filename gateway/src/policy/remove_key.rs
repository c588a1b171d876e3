use http::HeaderName;
use keygate_snapshot::{Credential, Holder, KeyDigest, Scope, Snapshot, query};

use super::{Exchange, set_query_parameter};

const USUAL_HEADER: HeaderName = HeaderName::from_static("ocp-apim-subscription-key");
const USUAL_QUERY: &str = "subscription-key";

impl Exchange<'_, '_> {
    pub(super) fn remove_key(&mut self) {
        self.headers.remove(&self.served.key_header);
        set_query_parameter::remove(&mut self.query, &self.api.key_names.query);
    }

    /// Keeps all-APIs keys from a tenant's backend, in whatever state, and even where the decision
    /// did not read them: beside another key, or under the usual names where the Api has its own.
    pub(crate) fn withhold_admin_keys(
        &mut self,
        snapshot: &Snapshot,
        read: Credential,
        holder: Option<Holder>,
    ) {
        let is_admin = |holder: Holder| holder.subscription.scope == Scope::AllApis;
        let is_admin_key = |key: &[u8]| {
            let mut keys = key.split(|byte| *byte == b',').map(<[u8]>::trim_ascii).chain([key]);
            keys.any(|key| snapshot.holder(&KeyDigest::of(key)).is_some_and(is_admin))
        };
        let own_header = &self.served.key_header;
        // A key that is known has been hashed already, and its header holds nothing else.
        let settled = matches!(read, Credential::Key(_)) && holder.is_some();
        if holder.is_some_and(is_admin) {
            self.remove_key();
        }
        for name in [own_header, &USUAL_HEADER] {
            let is_settled = settled && name == own_header;
            if !is_settled
                && self.headers.get_all(name).iter().any(|key| is_admin_key(key.as_bytes()))
            {
                self.headers.remove(name);
            }
        }
        for name in [&self.api.key_names.query, USUAL_QUERY] {
            if self
                .query
                .as_ref()
                .is_some_and(|all| query::values(all, name).any(|key| is_admin_key(&key)))
            {
                set_query_parameter::remove(&mut self.query, name);
            }
        }
    }
}
