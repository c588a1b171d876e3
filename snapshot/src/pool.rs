//! Checking a pool against its Api's other backends.

use keygate_core::FieldError;
use keygate_core::schema::is_default;

use crate::backend::NamedBackend;
use crate::failover::PoolMember;

impl NamedBackend {
    /// Its members, each with its position in `all`, which are the Api's `backends`. Empty unless it
    /// is a pool.
    #[doc(hidden)]
    pub fn members(&self, all: &[Self]) -> Result<Vec<(usize, &PoolMember)>, FieldError> {
        let mut members: Vec<(usize, _)> = Vec::new();
        for (at, member) in self.pool.iter().enumerate() {
            let error = |remedy| FieldError::new(format!("pool[{at}].name"), remedy);
            let name = &member.name;
            let position = all.iter().position(|backend| backend.name == *name);
            let position = position
                .ok_or_else(|| error(format!("add a backend called {name} to spec.backends")))?;
            if !all[position].pool.is_empty() {
                return Err(error(format!("{name} is a pool; name its members in its place")));
            }
            if members.iter().any(|(earlier, _)| *earlier == position) {
                return Err(error(format!("{name} is in this pool already; remove one")));
            }
            members.push((position, member));
        }
        Ok(members)
    }

    /// A pool has no address, so it takes nothing that describes one.
    pub(crate) fn check_pool(&self, all: &[Self]) -> Result<(), FieldError> {
        let own = [
            ("serviceUrl", !self.service_url.is_empty()),
            ("protocol", !is_default(&self.protocol)),
            ("caBundle", self.ca_bundle.is_some()),
            ("serverName", self.server_name.is_some()),
            ("insecureSkipVerify", self.insecure_skip_verify),
            ("mergeSlashes", self.merge_slashes.is_some()),
            ("credentials", !is_default(&self.credentials)),
            ("circuitBreaker", self.circuit_breaker.is_some()),
        ];
        match own.into_iter().find(|(_, is_given)| *is_given && !self.pool.is_empty()) {
            Some((field, _)) => Err(FieldError::new(field, "move this to each member of the pool")),
            None => self.members(all).map(drop),
        }
    }
}
