//! The backends that an Api's requests can go to, and the path that each gets.

use std::borrow::Cow;

use keygate_core::Path;

use crate::backend::Backend;
use crate::entry::ApiEntry;

/// One of the backends that an Api's calls can go to.
#[non_exhaustive]
pub struct Destination<'a> {
    /// The backend's position in `backends`; `None` for the Api's own `serviceUrl`.
    pub position: Option<usize>,
    pub service_url: &'a str,
    pub backend: Cow<'a, Backend>,
}

impl Destination<'_> {
    /// The path of one of the backend's fields, under `spec`.
    pub fn field(&self, name: &str) -> String {
        match self.position {
            Some(at) => format!("backends[{at}].{name}"),
            None if name == "serviceUrl" => name.into(),
            None => format!("backend.{name}"),
        }
    }
}

impl ApiEntry {
    /// The Api's own backend first, and then those of its `backends` that are no pools.
    #[doc(hidden)]
    pub fn destinations(&self) -> impl Iterator<Item = Destination<'_>> {
        let backend = Cow::Borrowed(&self.backend);
        let own = Destination { position: None, service_url: &self.service_url, backend };
        let named = self.backends.iter().enumerate().filter(|(_, named)| named.pool.is_empty());
        let named = named.map(|(at, named)| {
            let backend = Backend {
                protocol: named.protocol,
                ca_bundle: named.ca_bundle.clone(),
                server_name: named.server_name.clone(),
                insecure_skip_verify: named.insecure_skip_verify,
                merge_slashes: named.merge_slashes,
                credentials: named.credentials.clone(),
                retry: named.retry.clone(),
                circuit_breaker: named.circuit_breaker.clone(),
            };
            let (position, backend) = (Some(at), Cow::Owned(backend));
            Destination { position, service_url: &named.service_url, backend }
        });
        std::iter::once(own).chain(named)
    }

    pub(crate) fn has_credentials(&self) -> bool {
        self.destinations().any(|to| to.backend.credentials != Default::default())
    }

    /// The path to append to a backend's base path. `backend` is a position in `backends`, or
    /// `None` for the Api's own.
    #[doc(hidden)]
    pub fn forwarded_path<'p>(&self, backend: Option<usize>, path: &'p Path) -> &'p str {
        match backend.map_or(self.backend.merge_slashes, |at| self.backends[at].merge_slashes) {
            Some(false) => self.after_own_path(path.with_repeated_slashes()),
            Some(true) | None => self.after_own_path(path.as_str()),
        }
    }

    pub(crate) fn after_own_path<'p>(&self, path: &'p str) -> &'p str {
        let own = self.path.as_str();
        let segments =
            own.bytes().filter(|byte| *byte == b'/').count() + usize::from(!own.is_empty());
        (0..segments).fold(path, |rest, _| {
            let rest = rest.trim_start_matches('/');
            &rest[rest.bytes().position(|byte| byte == b'/').unwrap_or(rest.len())..]
        })
    }
}
