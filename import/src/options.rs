//! The user's options for an import from Azure.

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
        }
    }
}
