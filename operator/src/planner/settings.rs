use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use keygate_snapshot::current::{Entry, Policies};
use keygate_snapshot::{FieldError, Key, policy};

const MAX_PREFIX_LENGTH: usize = 32;

/// The planner's configuration.
#[derive(Debug, Clone)]
pub struct Settings {
    pub(crate) namespace: String,
    admin_namespaces: BTreeSet<String>,
    portal_namespace: Option<String>,
    key_prefix: String,
    pub(crate) global_policies: Arc<Policies>,
    /// Whether a backend host with no dot names a Service. This is true only in a cluster.
    pub(crate) qualify_services: bool,
    pub(crate) federated_audiences: BTreeSet<String>,
    pub(crate) token_renewal: Duration,
}

impl Settings {
    /// Returns the same errors as [`with_global_policies`](Self::with_global_policies).
    pub fn new(
        namespace: String,
        admin_namespaces: impl IntoIterator<Item = String>,
        global_policies: policy::Policies,
    ) -> Result<Self, FieldError> {
        let settings = Self {
            admin_namespaces: admin_namespaces.into_iter().chain([namespace.clone()]).collect(),
            namespace,
            portal_namespace: None,
            key_prefix: String::new(),
            global_policies: Arc::default(),
            qualify_services: true,
            federated_audiences: BTreeSet::new(),
            token_renewal: Duration::from_secs(20 * 60),
        };
        settings.with_global_policies(global_policies.into())
    }

    /// Fails if the policies are invalid or too large. Bad policies are never treated as no
    /// policies.
    pub fn with_global_policies(self, policies: Policies) -> Result<Self, FieldError> {
        policies.check()?;
        let global_policies = Arc::new(policies);
        if !Entry::GlobalPolicies(global_policies.clone()).fits() {
            return Err(FieldError::new("inbound", "shorten the policies to fit in a ConfigMap"));
        }
        Ok(Self { global_policies, ..self })
    }

    /// Names the namespace where the portal keeps its Subscriptions. In that namespace, each owner
    /// is a separate tenant.
    pub fn with_portal_namespace(self, namespace: String) -> Result<Self, FieldError> {
        if self.is_admin(&namespace) {
            let remedy = format!("{namespace} is an admin namespace; give the portal its own");
            return Err(FieldError::new("--portal-namespace", remedy));
        }
        Ok(Self { portal_namespace: Some(namespace), ..self })
    }

    /// Makes each new key start with `prefix`. Existing keys do not change.
    pub fn with_key_prefix(self, prefix: String) -> Result<Self, FieldError> {
        let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b"_-".contains(&byte);
        if prefix.len() > MAX_PREFIX_LENGTH || !prefix.bytes().all(is_plain) {
            let remedy =
                format!("write up to {MAX_PREFIX_LENGTH} letters, digits, _ and -, like acme_");
            return Err(FieldError::new("--key-prefix", remedy));
        }
        Ok(Self { key_prefix: prefix, ..self })
    }

    /// Allows `oauth2.federated` with these audiences. Default: none.
    #[must_use]
    pub fn with_federated_audiences(self, audiences: impl IntoIterator<Item = String>) -> Self {
        Self { federated_audiences: audiences.into_iter().collect(), ..self }
    }

    /// Sets how often ServiceAccounts' tokens are renewed. Each is good for an hour. Default: 20 minutes.
    #[must_use]
    pub fn with_token_renewal(self, token_renewal: Duration) -> Self {
        Self { token_renewal, ..self }
    }

    pub(crate) fn is_admin(&self, namespace: &str) -> bool {
        self.admin_namespaces.contains(namespace)
    }

    pub(crate) fn portal(&self) -> Option<&str> {
        self.portal_namespace.as_deref()
    }

    pub(crate) fn new_key(&self, random: [u8; 16]) -> Key {
        let key = Key::generate(random);
        key.with_prefix(&self.key_prefix).unwrap_or(key)
    }
}
