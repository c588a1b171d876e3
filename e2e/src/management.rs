//! The management API, called with curl.

use std::path::PathBuf;

use serde_json::{Value, json};

use crate::world::World;
use crate::{Authority, Pod, Response, Run, checkout, tool};

/// A client for one service's path, with one token.
#[derive(Clone)]
pub struct Management {
    pub origin: String,
    /// The certificate that it trusts.
    pub authority: Option<PathBuf>,
    pub group: String,
    pub service: String,
    pub token: String,
}

impl World<'_> {
    /// Turns the API on, and starts a pod. The client has the example's ServiceAccount, with its
    /// Products in `$A` and its Subscriptions in `$B`.
    pub fn start_management(&self) -> (Pod, Management) {
        let (authority, file) = (Authority::default(), self.plane.path(&self.fill("$SYS-ca.crt")));
        let (certificate, key) = authority.issue("127.0.0.1");
        std::fs::write(&file, authority.pem()).unwrap();
        let secret = json!({"metadata": {"name": "tls"}, "stringData": {"tls.crt": certificate, "tls.key": key}});
        self.plane.call("POST", &self.path("secrets $SYS"), secret).unwrap();
        let values = "--set management.enabled=true,management.tls.secretName=tls,management.timeoutSeconds=120";
        let upgrade = format!("upgrade keygate charts/keygate -n $SYS --reuse-values {values}");
        self.plane.helm(&self.fill(&upgrade)).run().ok();
        let roles = std::fs::read_to_string(checkout("examples/sign-up/roles.yaml")).unwrap();
        self.apply(&[roles.replace("customers", "$B").replace("default", "$A")]);
        let pod = self.release.pod("management");
        let client = Management {
            origin: format!("https://{}", pod.port("https")),
            authority: Some(file),
            group: self.fill("$A"),
            service: self.fill("$B"),
            token: self.token("$B sign-up"),
        };
        (pod, client)
    }

    /// `account` is like `$A name`.
    pub fn token(&self, account: &str) -> String {
        let (namespace, name) = account.split_once(' ').unwrap();
        self.kubectl(&format!("-n {namespace} create token {name}")).run().ok().trim().into()
    }
}

impl Management {
    /// For `dev --management-listen`.
    pub fn of_dev(address: std::net::SocketAddr) -> Self {
        let [group, service, token] = ["default", "default", "any"].map(Into::into);
        Self { origin: format!("http://{address}"), authority: None, group, service, token }
    }

    pub fn prefix(&self) -> String {
        let Self { group, service, .. } = self;
        format!(
            "/subscriptions/0/resourceGroups/{group}/providers/Microsoft.ApiManagement/service/{service}"
        )
    }

    /// `request` is like `GET subscriptions?$top=1`. Spaces in it are encoded. A null sends no body.
    #[track_caller]
    pub fn send(&self, request: &str, properties: Value, headers: &[&str]) -> Response {
        let (method, target) = request.split_once(' ').unwrap();
        let (path, query) = target.split_once('?').unwrap_or((target, ""));
        let url = format!("{}{}/{path}?api-version=2024-05-01&{query}", self.origin, self.prefix());
        let mut curl = tool("curl");
        curl.words(
            "--silent --show-error --include --globoff --noproxy * --max-time 150 -H Expect:",
        );
        curl.args([
            "-H",
            &format!("Authorization: Bearer {}", self.token),
            &url.replace(' ', "%20"),
        ]);
        curl.args(if method == "HEAD" { vec!["--head"] } else { vec!["-X", method] });
        curl.args(self.authority.iter().flat_map(|file| ["--cacert".as_ref(), file.as_os_str()]));
        curl.args(headers.iter().flat_map(|header| ["-H", header]));
        curl.args((!properties.is_null()).then_some(["--json", "@-"]).into_iter().flatten());
        let whole = curl.feed(json!({"properties": properties}).to_string()).ok();
        let (head, body) = whole.split_once("\r\n\r\n").unwrap();
        let headers = head.lines().skip(1).filter_map(|line| line.split_once(": "));
        let headers = headers.map(|(name, value)| (name.to_lowercase(), value.into())).collect();
        Response { status: head[9..12].parse().unwrap(), headers, body: body.into() }
    }

    /// The body of a response that has to have `status`.
    #[track_caller]
    pub fn expect(&self, status: u16, request: &str, properties: Value) -> Value {
        let response = self.send(request, properties.clone(), &[]);
        assert_eq!(response.status, status, "{request} {properties}: {}", response.body);
        serde_json::from_str(&response.body).unwrap_or_default()
    }

    #[track_caller]
    pub fn get(&self, target: &str) -> Value {
        self.expect(200, &format!("GET {target}"), Value::Null)
    }

    #[track_caller]
    pub fn keys(&self, id: &str) -> [String; 2] {
        let keys = self.expect(200, &format!("POST subscriptions/{id}/listSecrets"), Value::Null);
        ["primaryKey", "secondaryKey"].map(|slot| keys[slot].as_str().unwrap().into())
    }
}
