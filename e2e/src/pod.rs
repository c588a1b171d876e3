//! The kubelet's part: a process with an installed Deployment's arguments, variables, files and
//! ServiceAccount. Only addresses and mount paths are changed.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::process::Command;

use k8s_openapi::ByteString;
use serde_json::Value;

use crate::{Connection, Process, Release, Released, free_address, keygate};

pub struct Pod {
    pub process: Process,
    command: Command,
    folder: PathBuf,
    ports: HashMap<String, SocketAddr>,
    readiness: (SocketAddr, String),
}

fn list(value: &Value) -> impl Iterator<Item = &Value> {
    value.as_array().into_iter().flatten()
}

fn text(value: &Value) -> &str {
    value.as_str().unwrap_or_else(|| panic!("{value} is not text"))
}

impl Release<'_> {
    /// Starts a pod of `operator`, `gateway` or `echo`, and waits until it is ready.
    pub fn pod(&self, component: &str) -> Pod {
        self.start_pod(component, self.plane.address, &[]).ready()
    }

    /// With another way to the API server or more arguments, and without waiting.
    pub fn start_pod(&self, component: &str, server: SocketAddr, extra: &[&str]) -> Pod {
        self.start(keygate(), component, server, extra)
    }

    /// Like `pod`, with a released version's image.
    pub fn released_pod(&self, version: Released, component: &str) -> Pod {
        self.start(version.keygate(), component, self.plane.address, &[]).ready()
    }

    fn start(
        &self,
        mut command: Command,
        component: &str,
        server: SocketAddr,
        extra: &[&str],
    ) -> Pod {
        let path =
            format!("/apis/apps/v1/namespaces/{}/deployments/keygate-{component}", self.namespace);
        let spec = &self.plane.get(&path).expect("the Deployment is installed")["spec"]["template"]
            ["spec"];
        let container = &spec["containers"][0];
        let folder = self.plane.path(&format!("{component}-{:x}", rand::random::<u32>()));
        std::fs::create_dir(&folder).unwrap();

        let (mut ports, mut changes) = (HashMap::new(), Vec::new());
        for port in list(&container["ports"]) {
            let address = *ports.entry(text(&port["name"]).to_owned()).or_insert(free_address());
            changes.push((format!("0.0.0.0:{}", port["containerPort"]), address.to_string()));
        }
        for mount in list(&container["volumeMounts"]) {
            let place = folder.join(text(&mount["name"]));
            self.mount(
                list(&spec["volumes"]).find(|volume| volume["name"] == mount["name"]).unwrap(),
                &place,
            );
            changes.push((text(&mount["mountPath"]).into(), place.display().to_string()));
        }
        let change = |argument: &Value| {
            changes.iter().fold(text(argument).to_owned(), |a, (from, to)| a.replace(from, to))
        };
        command.args(list(&container["args"]).map(change)).args(extra);
        assert!(
            !format!("{command:?}").contains("0.0.0.0:"),
            "{component} listens on a port that it does not declare"
        );
        for variable in list(&container["env"]) {
            let source = &variable["valueFrom"]["secretKeyRef"];
            let from_secret =
                || self.entries("secrets", &source["name"]).remove(text(&source["key"])).unwrap();
            command.env(
                text(&variable["name"]),
                variable["value"].as_str().map_or_else(from_secret, Into::into),
            );
        }
        if let Some(account) = spec["serviceAccountName"].as_str() {
            command.env("KUBECONFIG", self.plane.kubeconfig_of(&self.namespace, account, server));
        }
        let probe = &container["readinessProbe"]["httpGet"];
        let readiness = (ports[text(&probe["port"])], text(&probe["path"]).into());
        Pod {
            process: Process::start(&mut command, &folder.join("log")),
            command,
            folder,
            ports,
            readiness,
        }
    }

    fn mount(&self, volume: &Value, place: &Path) {
        let (source, entries) = match volume.get("secret") {
            Some(secret) => (secret, self.entries("secrets", &secret["secretName"])),
            None => {
                (&volume["configMap"], self.entries("configmaps", &volume["configMap"]["name"]))
            }
        };
        std::fs::create_dir(place).unwrap();
        for (key, content) in &entries {
            let item = list(&source["items"]).find(|item| item["key"] == **key);
            if item.is_some() || source["items"].is_null() {
                std::fs::write(
                    place.join(item.map_or(key.as_str(), |item| text(&item["path"]))),
                    content,
                )
                .unwrap();
            }
        }
    }

    fn entries(&self, kind: &str, name: &Value) -> HashMap<String, String> {
        let object =
            self.plane.get(&format!("/api/v1/namespaces/{}/{kind}/{}", self.namespace, text(name)));
        let decode = |value: &Value| match kind {
            "secrets" => {
                String::from_utf8(serde_json::from_value::<ByteString>(value.clone()).unwrap().0)
                    .unwrap()
            }
            _ => text(value).into(),
        };
        object.unwrap()["data"]
            .as_object()
            .unwrap()
            .iter()
            .map(|(key, value)| (key.clone(), decode(value)))
            .collect()
    }
}

impl Pod {
    /// The address of a named container port.
    pub fn port(&self, name: &str) -> SocketAddr {
        self.ports[name]
    }

    /// A mounted file, as `VOLUME/NAME`.
    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.join(name)
    }

    pub fn is_ready(&self) -> bool {
        is_ready(&self.readiness)
    }

    #[must_use]
    pub fn ready(mut self) -> Self {
        self.process.until("the pod is ready", || is_ready(&self.readiness));
        self
    }

    /// Kills the process if it runs, and starts it again as the kubelet would.
    pub fn restart(&mut self) {
        self.process.kill();
        self.process = Process::start(&mut self.command, &self.folder.join("log"));
        self.process.until("the pod is ready", || is_ready(&self.readiness));
    }

    pub fn metric(&self, series: &str) -> f64 {
        crate::metric(self.port("admin"), series)
    }
}

fn is_ready((address, path): &(SocketAddr, String)) -> bool {
    Connection::try_open(*address)
        .and_then(|mut c| c.try_call("GET", path, &[], ""))
        .is_ok_and(|r| r.status == 200)
}
