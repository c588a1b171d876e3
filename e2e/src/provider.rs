use std::net::{SocketAddr, TcpStream};
use std::path::Path;

use serde_json::{Value, json};

use crate::{ControlPlane, Process, Run, checkout, fetched, free_address, tool};

/// It has characters that HTTP Basic has to have encoded.
const CLIENT_SECRET: &str = "a secret: with+odd%signs/and=more";

/// npm's `oidc-provider`, with the portal's clients, or with a gateway's.
pub struct Provider {
    pub process: Process,
    address: SocketAddr,
    public_url: String,
}

impl Provider {
    /// The client `second` takes its secret in a form, and gets another `sub` for each user.
    pub fn start(plane: &ControlPlane, public_url: &str) -> Self {
        let callback = format!("{public_url}/sign-in/callback");
        let client = json!({"client_id": "portal", "client_secret": CLIENT_SECRET, "redirect_uris": [callback]});
        let mut second = client.clone();
        (second["client_id"], second["subject_type"]) = (json!("second"), json!("pairwise"));
        second["token_endpoint_auth_method"] = json!("client_secret_post");
        Self {
            public_url: public_url.into(),
            ..Self::with_clients(&plane.path(""), &json!([client, second]))
        }
    }

    /// For the client credentials grant. Its log goes in `folder`.
    pub fn for_machines(folder: &Path, ids: &[&str]) -> Self {
        let client = |id| {
            let entries = Self::client(id);
            json!({
                "client_id": id, "client_secret": entries["clientSecret"], "scope": "read",
                "grant_types": ["client_credentials"], "redirect_uris": [], "response_types": [],
            })
        };
        Self::with_clients(folder, &ids.iter().copied().map(client).collect())
    }

    fn with_clients(folder: &Path, clients: &Value) -> Self {
        let (address, mut node) = (free_address(), tool("node"));
        node.arg(checkout("e2e/node/provider.mjs")).arg(fetched("node"));
        node.words(&address.port().to_string()).arg(clients.to_string());
        let mut process =
            Process::start(&mut node, &folder.join(format!("provider-{}.log", address.port())));
        process.until("the provider listens", || TcpStream::connect(address).is_ok());
        Self { process, address, public_url: String::new() }
    }

    /// The entries of a machine's Secret.
    pub fn client(id: &str) -> Value {
        json!({"clientId": id, "clientSecret": format!("{id} {CLIENT_SECRET}")})
    }

    pub fn issuer(&self) -> String {
        format!("http://localhost:{}", self.address.port())
    }

    /// Turns on `no-userinfo` or `secret-in-form`.
    pub fn add_quirk(&self, name: &str) {
        assert_eq!(crate::get(self.address, &format!("/quirk/{name}"), &[]).status, 200);
    }

    pub fn token_url(&self) -> String {
        format!("http://{}/token", self.address)
    }

    /// The client that it gave this token to, if the token is still good.
    pub fn holder_of(&self, token: &str) -> Option<String> {
        let response = crate::get(self.address, &format!("/holder/{token}"), &[]);
        Some(response.body).filter(|client| !client.is_empty())
    }

    /// The chart's `portal` values for it. They name the Secret that [`secret`](Self::secret) gives.
    pub fn values(&self, gateway: SocketAddr) -> Value {
        let oidc = json!({"issuer": self.issuer(), "clientId": "portal"});
        let (public, gateway) = (&self.public_url, format!("http://{gateway}"));
        json!({"enabled": true, "publicUrl": public, "gatewayUrl": gateway, "oidc": oidc, "shutdownDelaySeconds": 0})
    }

    pub fn secret() -> Value {
        json!({"metadata": {"name": "keygate-portal"}, "stringData": {"clientSecret": format!("{CLIENT_SECRET}\n")}})
    }
}
