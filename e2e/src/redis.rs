use std::net::{SocketAddr, TcpStream};
use std::process::Command;
use std::sync::Arc;

use tempfile::TempDir;

use crate::{Authority, Process, Run, free_address, tool, until};

const PASSWORD: &str = "redis-test-password";

/// A `redis-server` with a password, on a plain port and a TLS port.
pub struct Redis {
    pub process: Process,
    pub authority: Arc<Authority>,
    plain: SocketAddr,
    secure: SocketAddr,
    command: Command,
    folder: TempDir,
}

impl Default for Redis {
    fn default() -> Self {
        Self::start(Arc::default(), "")
    }
}

impl Redis {
    /// `REDIS_SERVER` may name another program, such as Valkey's. `$OWN` in `config` is a free port.
    pub fn start(authority: Arc<Authority>, config: &str) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let (certificate, key) =
            authority.issue(if config.contains("tls-cluster") { "localhost" } else { "127.0.0.1" });
        let (plain, secure) = (free_address(), free_address());
        let config = format!(
            "bind 127.0.0.1\nport {}\ntls-port {}\ntls-cert-file tls.crt\ntls-key-file tls.key
             tls-ca-cert-file ca.crt\ntls-auth-clients no\nrequirepass {PASSWORD}\n{}\n",
            plain.port(),
            secure.port(),
            config
                .replace("$OWN", &free_address().port().to_string())
                .replace("$PASSWORD", PASSWORD),
        );
        for (name, text) in [
            ("tls.crt", certificate),
            ("tls.key", key),
            ("ca.crt", authority.pem()),
            ("redis.conf", config.clone()),
        ] {
            std::fs::write(folder.path().join(name), text).unwrap();
        }
        let mut command = tool(&std::env::var("REDIS_SERVER").unwrap_or("redis-server".into()));
        command
            .current_dir(&folder)
            .arg("redis.conf")
            .args(config.contains("sentinel").then_some("--sentinel"));
        let process = start(&mut command, &folder, plain);
        Self { process, authority, plain, secure, command, folder }
    }

    /// Three masters that share the slots.
    pub fn cluster(config: &str) -> [Self; 3] {
        let config = format!(
            "cluster-enabled yes\ncluster-port $OWN\ncluster-announce-ip 127.0.0.1\n{config}"
        );
        let authority = Arc::<Authority>::default();
        let nodes = [0; 3].map(|_| Self::start(authority.clone(), &config));
        let port = |node: &Self| {
            if config.contains("tls-cluster") { node.secure } else { node.plain }.port()
        };
        for (number, (node, slots)) in
            nodes.iter().zip(["0 5460", "5461 10922", "10923 16383"]).enumerate()
        {
            node.ask(&format!("CLUSTER ADDSLOTSRANGE {slots}"));
            for other in &nodes[..number] {
                let bus = other.ask("CONFIG GET cluster-port").replace("cluster-port", "");
                node.ask(&format!("CLUSTER MEET 127.0.0.1 {} {bus}", port(other)));
            }
        }
        until("the cluster has formed", || {
            nodes.iter().all(|node| node.ask("CLUSTER INFO").contains("cluster_state:ok"))
        });
        nodes
    }

    /// A replica that has caught up, and that this one can follow in its turn.
    pub fn replica(&self) -> Self {
        self.ask(&format!("CONFIG SET masterauth {PASSWORD} repl-diskless-sync-delay 0"));
        let config = format!(
            "replicaof 127.0.0.1 {}\nmasterauth $PASSWORD\nrepl-diskless-sync-delay 0",
            self.plain.port()
        );
        let replica = Self::start(self.authority.clone(), &config);
        until("it has caught up", || replica.ask("INFO replication").contains("link_status:up"));
        replica
    }

    /// A Sentinel that watches this one under the name `main`.
    pub fn sentinel(&self) -> Self {
        let port = self.plain.port();
        let config =
            format!("sentinel monitor main 127.0.0.1 {port} 1\nsentinel auth-pass main $PASSWORD");
        Self::start(self.authority.clone(), &config)
    }

    pub fn address(&self) -> SocketAddr {
        self.plain
    }

    pub fn url(&self) -> String {
        format!("redis://:{PASSWORD}@{}", self.plain)
    }

    pub fn tls_url(&self) -> String {
        format!("rediss://:{PASSWORD}@{}", self.secure)
    }

    /// Runs a command with `redis-cli`.
    pub fn ask(&self, words: &str) -> String {
        self.ask_with(&Vec::from_iter(words.split_whitespace()))
    }

    pub fn ask_with(&self, arguments: &[&str]) -> String {
        let mut client = tool("redis-cli");
        client
            .env("REDISCLI_AUTH", PASSWORD)
            .words(&format!("-h 127.0.0.1 -p {}", self.plain.port()));
        client.args(arguments).run().ok().trim().into()
    }

    /// Changes a setting now and for after a restart.
    pub fn configure(&mut self, name: &str, value: &str) {
        assert_eq!(self.ask(&format!("CONFIG SET {name} {value}")), "OK");
        self.command.arg(format!("--{name}")).arg(value);
    }

    /// Kills it, and starts it with what it last saved, which is nothing unless it was told to `SAVE`.
    pub fn restart(&mut self) {
        self.process.kill();
        self.process = start(&mut self.command, &self.folder, self.plain);
    }
}

fn start(command: &mut Command, folder: &TempDir, address: SocketAddr) -> Process {
    let mut process = Process::start(command, &folder.path().join("log"));
    process.until("Redis listens", || TcpStream::connect(address).is_ok());
    process
}
