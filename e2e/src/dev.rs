use std::net::SocketAddr;
use std::path::PathBuf;
use std::process::Command;

use tempfile::TempDir;

use crate::{Connection, Process, Response, Run, free_address, keygate, until};

/// `keygate dev` over one manifest file.
pub struct Dev {
    pub address: SocketAddr,
    pub admin: SocketAddr,
    pub process: Process,
    command: Command,
    folder: TempDir,
}

impl Dev {
    pub fn start(manifests: &str, flags: &str) -> Self {
        Self::start_with(manifests, &[], flags)
    }

    /// `files` are written to the folder that it runs in.
    pub fn start_with(manifests: &str, files: &[(&str, &str)], flags: &str) -> Self {
        Self::start_as(keygate(), manifests, files, flags)
    }

    /// `command` is a `keygate`, or leads up to one.
    pub fn start_as(
        mut command: Command,
        manifests: &str,
        files: &[(&str, &str)],
        flags: &str,
    ) -> Self {
        let (folder, address, admin) =
            (tempfile::tempdir().unwrap(), free_address(), free_address());
        for (name, text) in files.iter().chain([&("manifests.yaml", manifests)]) {
            let path = folder.path().join(name);
            std::fs::create_dir_all(path.parent().unwrap()).unwrap();
            std::fs::write(path, text).unwrap();
        }
        let usual = format!(
            "dev manifests.yaml --state-dir=state --listen={address} --admin-listen={admin}"
        );
        command.current_dir(&folder).words(&usual).words(flags);
        let process = Process::start(&mut command, &folder.path().join("log"));
        let mut dev = Self { address, admin, process, command, folder };
        dev.await_start();
        dev
    }

    fn await_start(&mut self) {
        let admin = self.admin;
        let readyz = || Connection::try_open(admin)?.try_call("GET", "/readyz", &[], "");
        self.process
            .until("dev is ready", || readyz().is_ok_and(|response| response.status == 200));
    }

    pub fn restart(&mut self) {
        self.process.stop();
        self.kill_and_restart();
    }

    pub fn kill_and_restart(&mut self) {
        self.process.kill();
        self.process = Process::start(&mut self.command, &self.folder.path().join("log"));
        self.await_start();
    }

    /// Restarts it with another `keygate`, on the same files.
    pub fn restart_as(&mut self, mut command: Command) {
        command.current_dir(&self.folder).args(self.command.get_args());
        self.command = command;
        self.restart();
    }

    /// The portal's URL, as it was last printed.
    pub fn portal(&self) -> String {
        until("it has printed the portal's address", || {
            let log = self.process.log();
            Some(log.rsplit_once("The portal is at ")?.1.split_once('\n')?.0.into())
        })
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    /// Saves other manifests, and waits until they are served.
    pub fn edit(&self, manifests: &str) {
        let revision = || self.metric("keygate_gateway_snapshot_revision");
        let before = revision();
        std::fs::write(self.path("manifests.yaml"), manifests).unwrap();
        until("dev has reloaded", || revision() > before);
    }

    pub fn get(&self, target: &str, headers: &[&str]) -> Response {
        crate::get(self.address, target, headers)
    }

    pub fn metric(&self, series: &str) -> f64 {
        crate::metric(self.admin, series)
    }

    /// The access log's line for `path`, once there is one.
    pub fn logged(&self, path: &str) -> serde_json::Value {
        until(&format!("{path} is logged"), || {
            self.process
                .log()
                .lines()
                .flat_map(serde_json::from_str::<serde_json::Value>)
                .find(|l| l["path"] == path)
        })
    }
}
