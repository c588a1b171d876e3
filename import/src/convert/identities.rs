//! Managed identities, as workload identities: a ServiceAccount for each, whose token Entra exchanges.

use std::collections::BTreeMap;

use keygate_snapshot::request::CREDENTIAL_LABEL;

use crate::manifest::{self, AZURE_ID, File, NamespacedName};
use crate::names::Names;
use crate::options::AzureOptions;
use crate::policy::Credential;
use crate::report::{Account, ENTRA_AUDIENCE};
use crate::yaml::Yaml;

/// These stand in the manifests for what the user has not given.
const NO_TENANT: &str = "TENANT-ID";
const NO_CLIENT: &str = "CLIENT-ID";

#[derive(Default)]
pub(super) struct Identities {
    tenant: Option<String>,
    usual_client: Option<String>,
    /// The name of each ServiceAccount, by its namespace and its identity's client id.
    accounts: BTreeMap<(String, String), String>,
    names: Names,
}

impl Identities {
    pub(super) fn new(options: &AzureOptions) -> Self {
        Self {
            tenant: options.tenant_id.clone(),
            usual_client: options.client_id.clone(),
            ..Self::default()
        }
    }

    /// The fields of `credentials.oauth2`.
    pub(super) fn oauth2(&mut self, identity: &Credential, api: &NamespacedName) -> Yaml {
        let named = Some(&identity.secret.title).filter(|client| !client.is_empty());
        let client = named.or(self.usual_client.as_ref()).map_or(NO_CLIENT, String::as_str);
        let account = self.accounts.entry((api.namespace.clone(), client.into()));
        let account = account.or_insert_with(|| {
            self.names.reserve(&format!("azure-identity-{}", named.map_or("", |own| own)))
        });
        let tenant = self.tenant.as_deref().unwrap_or(NO_TENANT);
        let federated = Yaml::of("serviceAccountName", &*account)
            .with("clientId", client)
            .with("audience", ENTRA_AUDIENCE);
        Yaml::of(
            "tokenUrl",
            format!("https://login.microsoftonline.com/{tenant}/oauth2/v2.0/token"),
        )
        .with("scopes", vec![format!("{}/.default", identity.prefix.trim_end_matches("/.default"))])
        .with("federated", federated)
    }

    pub(super) fn finish(self) -> (Vec<File>, Vec<Account>) {
        let each = |((namespace, client), name): ((String, String), String)| {
            let object = NamespacedName { namespace, name };
            let metadata = object.metadata().with("labels", Yaml::of(CREDENTIAL_LABEL, "true"));
            let head = Yaml::of("apiVersion", "v1").with("kind", "ServiceAccount");
            let text = head
                .with("metadata", metadata.with("annotations", Yaml::of(AZURE_ID, &client)))
                .document();
            let has_placeholder = self.tenant.is_none() || client == NO_CLIENT;
            (manifest::file("accounts", &object, text), Account { object, client, has_placeholder })
        };
        self.accounts.into_iter().map(each).unzip()
    }
}
