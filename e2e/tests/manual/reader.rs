//! Someone with a checkout and a shell, who does what a page says.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::{Duration, Instant};

use keygate_e2e::{
    ControlPlane, Process, Run, checkout, free_address, gitops, keygate, tool, until,
};
use serde_json::Value;
use tempfile::TempDir;

use crate::output::Keys;
use crate::page::Step;

/// What a page takes for granted.
#[derive(PartialEq)]
pub(crate) enum Setting {
    /// Only a checkout, and `keygate` on the path.
    Checkout,
    /// An API server with nothing of keygate's.
    EmptyCluster,
    /// `make cluster`, and the lines that it prints.
    Cluster,
    /// The same, with Argo CD's CRDs and its ConfigMap. `e2e/tests/argocd` runs its controllers.
    ClusterWithArgoCd,
}

/// Variables last from one command to the next, as in one shell.
const SHELL: &str = r#"exec 2>&1; . "$HOME/variables"; trap 'export -p >"$HOME/variables"' EXIT; set -auo pipefail; eval "$0""#;

pub(crate) struct Reader {
    /// What runs in other terminals.
    dev: Option<Process>,
    cluster: Option<Process>,
    plane: Option<ControlPlane>,
    keys: Keys,
    /// The address that a page names for `dev`, and the free one that stands for it.
    addresses: [(&'static str, String); 4],
    folder: TempDir,
}

fn folder_of(program: &Command) -> PathBuf {
    Path::new(program.get_program()).parent().unwrap().into()
}

fn is_part_of(part: &Value, whole: &Value) -> bool {
    match (part, whole) {
        (Value::Object(fields), _) => {
            fields.iter().all(|(name, own)| is_part_of(own, &whole[name]))
        }
        (Value::Array(items), Value::Array(all)) => {
            items.iter().all(|item| all.iter().any(|one| is_part_of(item, one)))
        }
        _ => part == whole,
    }
}

impl Reader {
    pub(crate) fn new(setting: Setting) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let addresses = ["127.0.0.1:8080", "127.0.0.1:8090", "127.0.0.1:8443", "127.0.0.1:9191"];
        let addresses = addresses.map(|named| (named, free_address().to_string()));
        let mut this = Self {
            dev: None,
            cluster: None,
            plane: None,
            keys: Keys::default(),
            addresses,
            folder,
        };
        std::fs::create_dir(this.path("checkout")).unwrap();
        let copied = ["charts", "examples"].map(checkout);
        tool("cp").arg("-R").args(copied).arg(this.path("checkout")).run().ok();
        let path = [folder_of(&keygate()), folder_of(&tool("kubectl"))]
            .map(|folder| folder.display().to_string());
        let path = format!("{}:{}", path.join(":"), std::env::var("PATH").unwrap());
        std::fs::write(
            this.path("variables"),
            format!("export PATH='{path}' KUBECONFIG=/dev/null\n"),
        )
        .unwrap();

        if setting == Setting::EmptyCluster {
            let kubeconfig = this.plane.insert(ControlPlane::bare()).path("kubeconfig");
            this.run(&format!("KUBECONFIG='{}'", kubeconfig.display()), None).unwrap();
        } else if setting != Setting::Checkout {
            this.run("make cluster", None).unwrap();
        }
        if setting == Setting::ClusterWithArgoCd {
            let definitions = gitops("argocd").join("crds");
            let script = format!(
                "kubectl create -f '{}' && kubectl wait crd --all --for=condition=Established &&
                 kubectl create namespace argocd && kubectl -n argocd create configmap argocd-cm",
                definitions.display()
            );
            this.run(&script, None).unwrap();
        }
        this
    }

    fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub(crate) fn take(&mut self, step: &Step) -> Result<(), String> {
        match step {
            Step::Run { command, shown } => {
                self.run(command, shown.as_deref()).map_err(|fault| format!("$ {command}\n{fault}"))
            }
            Step::Save { name, text } => self.save(name, text),
            Step::Policies(policies) => crate::check_policies(policies),
            Step::NotRun(why) => {
                println!("not run: {why}");
                Ok(())
            }
        }
    }

    /// A file of the checkout's own is only quoted, and may be shortened.
    fn save(&self, name: &str, text: &str) -> Result<(), String> {
        let path = self.path("checkout").join(name);
        if !name.starts_with("examples/") {
            return std::fs::write(path, text).map_err(|error| error.to_string());
        }
        let value = |text: &str| serde_saphyr::from_str::<Value>(text).unwrap();
        let is_quoted = is_part_of(&value(text), &value(&std::fs::read_to_string(path).unwrap()));
        is_quoted.then_some(()).ok_or_else(|| format!("it differs from the file {name}"))
    }

    fn shell(&self, script: &str) -> Command {
        let mut shell = Command::new("bash");
        shell.env_clear().env("HOME", self.folder.path()).current_dir(self.path("checkout"));
        shell.args(["-c", SHELL, &self.with_real_addresses(&self.keys.put_in(script))]);
        shell
    }

    fn with_real_addresses(&self, text: &str) -> String {
        self.addresses.iter().fold(text.into(), |text, (named, real)| text.replace(named, real))
    }

    fn run(&mut self, command: &str, shown: Option<&[String]>) -> Result<(), String> {
        // The tests' own build stands for the one that cargo would make.
        let command = command.replacen("cargo run --", "keygate", 1);
        let shown =
            shown.map(|all| Vec::from_iter(all.iter().map(|l| self.with_real_addresses(l))));
        let printed = if command == "make cluster" {
            self.make_cluster()
        } else if command.starts_with("keygate dev ") {
            self.start_dev(&command, shown.as_deref())
        } else {
            let wanted = command.rsplit_once("# exits with ").map_or("0", |(_, code)| code);
            let ended = self.shell(&command).run();
            if ended.code.to_string() != wanted {
                return Err(format!("it exited with {}:\n{}", ended.code, ended.out));
            }
            ended.out
        };
        match shown.is_none_or(|shown| self.keys.fit(&shown, &printed)) {
            true => Ok(()),
            false => Err(format!("it printed:\n{printed}")),
        }
    }

    /// Starts what `make cluster` builds, and pastes the lines that it prints.
    fn make_cluster(&mut self) -> String {
        let log = self.path("cluster.log");
        let mut program = Command::new(env!("CARGO_BIN_EXE_cluster"));
        let cluster = self.cluster.insert(Process::start(&mut program, &log));
        let read = || std::fs::read_to_string(&log).unwrap();
        for words in ["Installing the chart", "Applying", "Ctrl-C stops"] {
            cluster.until(&format!("it prints {words:?}"), || read().contains(words));
        }
        for line in read().lines().filter(|line| line.starts_with("  export ")) {
            self.shell(line).run().ok();
        }
        read()
    }

    /// In the place of any earlier one. It has started once it prints what the page shows.
    fn start_dev(&mut self, command: &str, shown: Option<&[String]>) -> String {
        self.dev.take().iter_mut().for_each(Process::stop);
        let (log, [(_, gateway), (_, portal), ..]) = (self.path("dev.log"), &self.addresses);
        std::fs::write(&log, "").unwrap();
        let mut shell = self.shell(&format!("exec {command}"));
        shell.env("KEYGATE_LISTEN", gateway).env("KEYGATE_PORTAL_LISTEN", portal);
        // The recipes' stand-in for a token issuer is an Api of the gateway itself.
        shell.env("KEYGATE_RESOLVE", format!("localhost={gateway}"));
        let (mut dev, started) = (Process::start(&mut shell, &log), Instant::now());
        let printed = until("dev has reported", || {
            let printed = dev.log();
            let fits = |shown| self.keys.clone().fit(shown, &printed);
            let is_up = printed.contains("all-access is Active") && shown.is_none_or(fits);
            let is_late = shown.is_some() && started.elapsed() > Duration::from_secs(30);
            assert!(dev.status().is_none(), "{command} has ended:\n{printed}");
            (is_up || is_late).then_some(printed)
        });
        self.dev = Some(dev);
        printed
    }
}

impl Drop for Reader {
    /// As Ctrl-C would, so that the cluster's folder is removed.
    fn drop(&mut self) {
        self.cluster.iter_mut().filter(|_| !std::thread::panicking()).for_each(Process::stop);
    }
}
