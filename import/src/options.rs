//! The user's options for an import from Azure.

use std::path::PathBuf;

#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct AzureOptions {
    pub namespace: String,
    /// The namespace for all-APIs Subscriptions, and for an Api with an empty path.
    pub keygate_namespace: String,
    pub portal_namespace: Option<String>,
    /// Whether the user named a folder for keys and secret values.
    pub keeps_secrets: bool,
    /// Whether a counter that Azure shares among scopes may be split into one counter for each
    /// scope.
    pub splits_counters: bool,
    /// APIOps' overrides for one environment.
    pub configuration: Option<PathBuf>,
    /// What `context.Deployment` gives. Default: what the export says.
    pub region: Option<String>,
    pub service_name: Option<String>,
    /// For managed identities: the Entra tenant, and the client of one that names none.
    pub tenant_id: Option<String>,
    pub client_id: Option<String>,
}

impl Default for AzureOptions {
    fn default() -> Self {
        let keygate_namespace = "keygate-system".into();
        Self {
            namespace: "default".into(),
            keygate_namespace,
            portal_namespace: None,
            keeps_secrets: false,
            splits_counters: false,
            configuration: None,
            region: None,
            service_name: None,
            tenant_id: None,
            client_id: None,
        }
    }
}
