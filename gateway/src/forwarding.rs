//! How one Api's calls are forwarded: its policies, its backends and its cache.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use keygate_body::Room;
use keygate_policy::{ApiChains, Needs};
use keygate_snapshot::current::{ApiEntry, NamedBackend};
use keygate_snapshot::request::{CredentialStore, Destination};
use keygate_snapshot::{FieldError, Protocol};

use crate::accounts::Accounts;
use crate::backend::Upstreams;
use crate::cache::{ApiCache, Cache};
use crate::failover::{HealthByBackend, Member, Pool, Target};
use crate::issuers::AccessTokens;
use crate::options::Options;
use crate::telemetry::Metrics;

pub(crate) struct Forwarding {
    pub chains: Arc<ApiChains>,
    own: Pool,
    /// Indexed like the Api's `backends`.
    named: Vec<Pool>,
    /// Whether any of its backends takes only HTTP/2.
    pub has_http2: bool,
    /// `None` if no policy uses the cache.
    pub cache: Option<Arc<ApiCache>>,
    /// What the bodies that its policies hold may take.
    pub room: Room,
    /// The versions of the Secrets that the credentials come from.
    pub secrets: BTreeMap<String, String>,
}

impl Forwarding {
    /// `backend` is a position in the Api's `backends`.
    pub(crate) fn pool(&self, backend: Option<usize>) -> &Pool {
        backend.map_or(&self.own, |at| &self.named[at])
    }
}

/// Holds what outlives a snapshot: connections, tokens, breakers and the cache.
pub(crate) struct ForwardingBuilder {
    upstreams: Upstreams,
    tokens: AccessTokens,
    health: HealthByBackend,
    accounts: Accounts,
    cache: Arc<Cache>,
    metrics: Arc<Metrics>,
}

impl ForwardingBuilder {
    pub(crate) fn new(options: &Options, metrics: Arc<Metrics>) -> Self {
        Self {
            upstreams: Upstreams::new(options.stand_in),
            tokens: AccessTokens::default(),
            health: HealthByBackend::default(),
            accounts: Accounts::default(),
            cache: Cache::new(metrics.clone()),
            metrics,
        }
    }

    pub(crate) fn forget_unused(&mut self) {
        self.upstreams.forget_unused();
        self.tokens.forget_unused();
        self.health.forget_unused();
        self.accounts.forget_unused();
    }

    /// `known` was built from the same Api with other versions of its Secrets.
    pub(crate) fn build(
        &mut self,
        api: &ApiEntry,
        known: Option<&Forwarding>,
        store: &CredentialStore,
    ) -> Result<Arc<Forwarding>, FieldError> {
        let targets = api.destinations().map(|to| Ok((to.position, self.target(api, &to, store)?)));
        let targets = targets.collect::<Result<HashMap<_, _>, FieldError>>()?;
        let pool = |(at, named): (usize, &NamedBackend)| {
            let retry = named.retry.clone();
            let Some(own) = targets.get(&Some(at)) else {
                let members =
                    named.members(&api.backends)?.into_iter().map(|(at, member)| Member {
                        target: targets[&Some(at)].clone(),
                        priority: member.priority(),
                        weight: member.weight(),
                    });
                return Ok(Pool::new(members.collect(), retry));
            };
            Ok::<_, FieldError>(Pool::of_one(own.clone(), retry))
        };
        let named = api.backends.iter().enumerate().map(pool).collect::<Result<_, _>>()?;
        let (chains, cache) = match known {
            Some(known) => (known.chains.clone(), known.cache.clone()),
            None => {
                let chains = api.compile_policies()?;
                let caches =
                    chains.all().any(|own| own.needs().has(Needs::CACHE | Needs::CALLS_OUT));
                (Arc::new(chains), caches.then(|| self.cache.for_api(&api.name)))
            }
        };
        let of_targets = targets.values().map(|own| (own.name.clone(), own.health.metrics.clone()));
        self.metrics.set_backends(&api.name, of_targets.collect());
        Ok(Arc::new(Forwarding {
            chains,
            own: Pool::of_one(targets[&None].clone(), api.backend.retry.clone()),
            named,
            has_http2: targets.values().any(|target| target.is_http2),
            cache,
            room: Room {
                account: Some(self.accounts.get(&api.name, self.metrics.memory)),
                limit: api.body_limit(),
            },
            secrets: api.secrets.clone(),
        }))
    }

    fn target(
        &mut self,
        api: &ApiEntry,
        to: &Destination,
        store: &CredentialStore,
    ) -> Result<Arc<Target>, FieldError> {
        let url =
            to.service_url.parse().map_err(|why| FieldError::new(to.field("serviceUrl"), why))?;
        let credentials = &to.backend.credentials;
        credentials.check(&url)?;
        let auth =
            credentials.resolve(|secret, key| store.get(&api.stored_as(secret, key)).cloned());
        let auth = auth.map_err(|error| FieldError {
            remedy: "the operator's copy has not arrived; see the Api's status".into(),
            ..error.within(to.field("credentials"))
        })?;
        let grant = credentials.oauth2.as_ref().zip(auth.client.as_ref());
        let name = to.position.map_or("", |at| &api.backends[at].name);
        Ok(Arc::new(Target {
            position: to.position,
            name: name.into(),
            upstream: self.upstreams.get(&url, &to.backend, auth.certificate.as_ref())?,
            is_http2: to.backend.protocol == Protocol::Http2,
            token: grant.map(|(grant, client)| self.tokens.get(api, grant, client)).transpose()?,
            auth: (*credentials != Default::default()).then(|| Box::new(auth)),
            health: self.health.get(&api.name, name, to),
            url,
        }))
    }
}
