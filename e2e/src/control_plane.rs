use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::process::{Child, Command};
use std::sync::Mutex;

use kube::config::{KubeConfigOptions, Kubeconfig};
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::process::at_exit;
use crate::{Authority, Process, RUNTIME, Run, checkout, free_address, tool};

const AUDIT: &str = "---
{apiVersion: audit.k8s.io/v1, kind: Policy, omitStages: [RequestReceived], rules: [
  {level: None, userGroups: ['system:masters']},
  {level: Metadata, verbs: [create, update, patch, delete]}]}";

/// etcd, kube-apiserver with RBAC, and the garbage collector. There is no kubelet.
pub struct ControlPlane {
    pub address: SocketAddr,
    pub client: kube::Client,
    etcd_address: SocketAddr,
    server: Mutex<Option<Process>>,
    others: Mutex<Vec<Process>>,
    folder: TempDir,
    _cleaner: Child,
}

/// A write that the API server's audit log shows.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Write {
    pub verb: String,
    /// Such as `secrets` or `subscriptions/status`.
    pub resource: String,
    pub name: String,
}

impl ControlPlane {
    /// With no CRDs, and so with no garbage collector yet.
    pub fn bare() -> Self {
        Self::audited_by(AUDIT)
    }

    fn audited_by(policy: &str) -> Self {
        let folder = tempfile::Builder::new().prefix("keygate-").tempdir().unwrap();
        let write =
            |name: &str, text: &str| std::fs::write(folder.path().join(name), text).unwrap();
        let (authority, token) = (Authority::default(), format!("{:032x}", rand::random::<u128>()));
        let (certificate, key) = authority.issue("127.0.0.1");
        write("ca.crt", &authority.pem());
        write("server.crt", &certificate);
        write("server.key", &key);
        write("tokens", &format!("{token},admin,admin,system:masters\n"));
        write("audit.yaml", policy);

        let (address, etcd_address, peer) = (free_address(), free_address(), free_address());
        let mut etcd = tool("etcd");
        etcd.current_dir(&folder).words(&format!(
            "--data-dir=etcd --unsafe-no-fsync --log-level=warn
             --listen-client-urls=http://{etcd_address} --advertise-client-urls=http://{etcd_address}
             --listen-peer-urls=http://{peer} --initial-advertise-peer-urls=http://{peer}
             --initial-cluster=default=http://{peer}"
        ));
        let etcd = Process::start(&mut etcd, &folder.path().join("etcd.log"));
        let kubeconfig = write_kubeconfig(folder.path(), "kubeconfig", address, &token);
        let client = RUNTIME.block_on(async {
            let file = Kubeconfig::read_from(kubeconfig).unwrap();
            let config =
                kube::Config::from_custom_kubeconfig(file, &KubeConfigOptions::default()).await;
            let mut config = config.unwrap();
            (config.proxy_url, config.default_retry) = (None, false);
            kube::Client::try_from(config).unwrap()
        });
        let _cleaner = at_exit("sleep 1; rm -rf \"$0\"", folder.path());
        let plane = Self {
            address,
            client,
            etcd_address,
            server: None.into(),
            others: vec![etcd].into(),
            folder,
            _cleaner,
        };
        plane.start_api_server();
        plane
    }

    /// With the CRDs from `crds/yaml`.
    pub fn start() -> Self {
        Self::with_audit_policy(AUDIT)
    }

    /// The log is `audit.log`.
    pub fn with_audit_policy(policy: &str) -> Self {
        let plane = Self::audited_by(policy);
        plane.kubectl("apply -f").arg(checkout("crds/yaml")).run().ok();
        plane.collect_garbage();
        plane
    }

    /// Starts the controllers. They learn of later CRDs only every 30 s.
    pub fn collect_garbage(&self) {
        self.kubectl("wait crd --all --for=condition=Established").run().ok();
        let mut manager = tool("kube-controller-manager");
        manager.current_dir(&self.folder).words(
            "--kubeconfig=kubeconfig --secure-port=0 --leader-elect=false
             --controllers=garbagecollector,namespace,serviceaccount,clusterrole-aggregation,resourcequota",
        );
        self.others
            .lock()
            .unwrap()
            .push(Process::start(&mut manager, &self.path("controllers.log")));
    }

    pub fn start_api_server(&self) {
        let mut server = tool("kube-apiserver");
        server.current_dir(&self.folder).words(&format!(
            "--etcd-servers=http://{} --bind-address=127.0.0.1 --advertise-address=127.0.0.1 --secure-port={}
             --endpoint-reconciler-type=none --service-cluster-ip-range=10.96.0.0/16
             --tls-cert-file=server.crt --tls-private-key-file=server.key
             --token-auth-file=tokens --authorization-mode=RBAC
             --service-account-issuer=https://kubernetes.default.svc
             --api-audiences=https://kubernetes.default.svc,test-cluster
             --service-account-key-file=server.crt --service-account-signing-key-file=server.key
             --enable-admission-plugins=OwnerReferencesPermissionEnforcement
             --audit-policy-file=audit.yaml --audit-log-path=audit.log --audit-log-maxsize=0",
            self.etcd_address,
            self.address.port(),
        ));
        let mut server = Process::start(&mut server, &self.path("apiserver.log"));
        let is_ready = || {
            self.call("GET", "/readyz", Value::Null).is_ok()
                && self.get("/api/v1/namespaces/default").is_some()
        };
        server.until("the API server is ready", is_ready);
        *self.server.lock().unwrap() = Some(server);
    }

    pub fn kill_api_server(&self) {
        self.server.lock().unwrap().take();
    }

    pub fn process_ids(&self) -> Vec<u32> {
        let (server, others) = (self.server.lock().unwrap(), self.others.lock().unwrap());
        server.iter().chain(others.iter()).map(Process::id).collect()
    }

    /// Calls etcd's own JSON interface.
    pub fn etcd(&self, path: &str, body: Value) -> Value {
        let url = format!("http://{}/v3/{path}", self.etcd_address);
        tool("curl").words("-sS --data-binary @-").arg(url).feed(body.to_string()).json()
    }

    /// A file in the control plane's private folder.
    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    /// A kubeconfig with a ServiceAccount's token, for the API server or a relay to it.
    pub fn kubeconfig_of(&self, namespace: &str, account: &str, server: SocketAddr) -> PathBuf {
        let token = self
            .kubectl(&format!("-n {namespace} create token {account} --duration=720h"))
            .run()
            .ok();
        let name = format!("kubeconfig-{account}-{:x}", rand::random::<u64>());
        write_kubeconfig(self.folder.path(), &name, server, token.trim())
    }

    /// Points a command at this cluster, as its administrator.
    pub fn aim(&self, mut command: Command, words: &str) -> Command {
        command
            .env("KUBECONFIG", self.path("kubeconfig"))
            .env("HOME", self.path("home"))
            .words(words);
        command.current_dir(checkout(""));
        command
    }

    pub fn kubectl(&self, words: &str) -> Command {
        self.aim(tool("kubectl"), words)
    }

    pub fn helm(&self, words: &str) -> Command {
        self.aim(tool("helm"), words)
    }

    /// One call to the API server, without the cost of starting kubectl. PATCH is a merge patch.
    pub fn call(&self, method: &str, path: &str, body: Value) -> kube::Result<Value> {
        RUNTIME.block_on(self.send(method, path, body))
    }

    pub async fn send(&self, method: &str, path: &str, body: Value) -> kube::Result<Value> {
        let kind =
            if method == "PATCH" { "application/merge-patch+json" } else { "application/json" };
        let body = if body.is_null() { Vec::new() } else { body.to_string().into() };
        let request =
            http::Request::builder().method(method).uri(path).header("content-type", kind);
        let text = self.client.request_text(request.body(body).unwrap()).await?;
        Ok(serde_json::from_str(&text).unwrap_or(text.into()))
    }

    pub fn get(&self, path: &str) -> Option<Value> {
        self.call("GET", path, Value::Null).ok()
    }

    /// Every write that a ServiceAccount has asked for, whether it worked or not.
    pub fn writes_by(&self, namespace: &str, account: &str) -> Vec<Write> {
        let user = format!("\"username\":\"system:serviceaccount:{namespace}:{account}\"");
        let log = std::fs::read_to_string(self.path("audit.log")).unwrap();
        let events =
            log.lines().filter(|line| line.contains(&user)).flat_map(serde_json::from_str::<Value>);
        let write = |event: Value| {
            let text = |field: &str| event["objectRef"][field].as_str().unwrap_or_default();
            let resource = format!("{}/{}", text("resource"), text("subresource"))
                .trim_end_matches('/')
                .into();
            Write {
                verb: event["verb"].as_str().unwrap().into(),
                resource,
                name: text("name").into(),
            }
        };
        events.map(write).collect()
    }
}

fn write_kubeconfig(folder: &Path, name: &str, server: SocketAddr, token: &str) -> PathBuf {
    let cluster = json!({"server": format!("https://{server}"), "certificate-authority": folder.join("ca.crt")});
    let config = json!({
        "apiVersion": "v1", "kind": "Config", "current-context": "local",
        "clusters": [{"name": "local", "cluster": cluster}],
        "users": [{"name": "local", "user": {"token": token}}],
        "contexts": [{"name": "local", "context": {"cluster": "local", "user": "local"}}],
    });
    let mut file = tempfile::NamedTempFile::new_in(folder).unwrap();
    serde_json::to_writer(&mut file, &config).unwrap();
    file.persist(folder.join(name)).unwrap();
    folder.join(name)
}
