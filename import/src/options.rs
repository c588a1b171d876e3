//! What the user chooses for an import of Azure.

#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct AzureOptions {
    pub namespace: String,
    /// For all-APIs Subscriptions, and an Api at the root.
    pub keygate_namespace: String,
    pub portal_namespace: Option<String>,
    /// Whether there is somewhere to write keys and secret values.
    pub keeps_secrets: bool,
    /// Whether a counter that Azure shares among scopes may become one for each.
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
