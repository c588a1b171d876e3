use std::net::{SocketAddr, TcpStream};
use std::process::Command;

use tempfile::TempDir;

use crate::{Authority, Process, Run, free_address, tool};

const PASSWORD: &str = "redis-test-password";

/// A `redis-server` with a password, on a plain port and a TLS port.
pub struct Redis {
    pub process: Process,
    pub authority: Authority,
    plain: SocketAddr,
    secure: SocketAddr,
    command: Command,
    folder: TempDir,
}

impl Default for Redis {
    fn default() -> Self {
        let (folder, authority) = (tempfile::tempdir().unwrap(), Authority::default());
        let (certificate, key) = authority.issue("127.0.0.1");
        std::fs::write(folder.path().join("tls.crt"), certificate).unwrap();
        std::fs::write(folder.path().join("tls.key"), key).unwrap();
        let (plain, secure, mut command) = (free_address(), free_address(), tool("redis-server"));
        command.current_dir(&folder).words(&format!(
            "--bind 127.0.0.1 --port {} --tls-port {} --tls-cert-file tls.crt --tls-key-file tls.key
             --tls-auth-clients no --requirepass {PASSWORD}",
            plain.port(),
            secure.port(),
        ));
        let process = start(&mut command, &folder, plain);
        Self { process, authority, plain, secure, command, folder }
    }
}

impl Redis {
    pub fn url(&self) -> String {
        format!("redis://:{PASSWORD}@{}", self.plain)
    }

    pub fn tls_url(&self) -> String {
        format!("rediss://:{PASSWORD}@{}", self.secure)
    }

    /// Runs a command with `redis-cli`.
    pub fn ask(&self, words: &str) -> String {
        let mut client = tool("redis-cli");
        client
            .env("REDISCLI_AUTH", PASSWORD)
            .words(&format!("-h 127.0.0.1 -p {} {words}", self.plain.port()));
        client.run().ok().trim().into()
    }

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
