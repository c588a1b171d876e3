use std::fs::File;
use std::io::Write;
use std::net::{SocketAddr, TcpListener};
use std::ops::Range;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::{LazyLock, Mutex};

use rustix::process::{Pid, Signal, kill_process};

use crate::{checkout, until};

/// The `keygate` that was built with this program, unless `PROGRAM_UNDER_TEST` names another.
pub fn keygate() -> Command {
    if let Some(program) = std::env::var_os("PROGRAM_UNDER_TEST") {
        return with_no_settings(program.into());
    }
    let this = std::env::current_exe().unwrap();
    let built = this
        .ancestors()
        .skip(1)
        .take(2)
        .map(|folder| folder.join("keygate"))
        .find(|path| path.is_file());
    with_no_settings(built.expect("keygate is not built: run `cargo build --workspace`"))
}

/// A released version of keygate, by its commit.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Released(&'static str);

impl Released {
    pub const FIRST: Self = Self("ffef0aa");
    pub const SECOND: Self = Self("5fc2e3e");
    pub const ALL: [Self; 2] = [Self::FIRST, Self::SECOND];

    /// A path in that commit's source.
    pub fn source(self, path: &str) -> PathBuf {
        prepare("released.sh", &[self.0]).join("source").join(path)
    }

    pub fn keygate(self) -> Command {
        with_no_settings(prepare("released.sh", &[self.0]).join("keygate"))
    }

    /// That commit's `cli/`, built against the libraries in the checkout.
    pub fn keygate_on_todays_crates(self) -> Command {
        with_no_settings(prepare("released.sh", &[self.0, "on-todays-crates"]).join("keygate"))
    }
}

fn with_no_settings(program: PathBuf) -> Command {
    let mut command = Command::new(program);
    command.env_clear().env("KUBECONFIG", "/dev/null");
    command
}

/// Where a program is that Debian lacks.
pub fn fetched(name: &str) -> PathBuf {
    prepare("fetch.sh", &[name])
}

/// The folder with the programs and CRDs of `argocd` or `flux`.
pub fn gitops(name: &str) -> PathBuf {
    prepare("gitops.sh", &[name])
}

/// A file from another project's Go module, so that its real CRD judges our objects.
pub fn from_go_module(module: &str, file: &str) -> PathBuf {
    let downloaded = tool("go")
        .words("mod download -json")
        .arg(module)
        .current_dir(std::env::temp_dir())
        .run()
        .json();
    PathBuf::from(downloaded["Dir"].as_str().unwrap()).join(file)
}

/// Runs one of the scripts that build or fetch something once, and print where it is.
fn prepare(script: &str, arguments: &[&str]) -> PathBuf {
    let mut command = Command::new(checkout("e2e").join(script));
    let ended = command.args(arguments).stderr(Stdio::inherit()).output().unwrap();
    assert!(ended.status.success(), "e2e/{script} {arguments:?} has failed");
    String::from_utf8(ended.stdout).unwrap().trim().into()
}

/// A program of the control plane, or else one on the PATH. Those in `KUBERNETES_TOOLS` go first.
pub fn tool(name: &str) -> Command {
    static BUILT: LazyLock<PathBuf> = LazyLock::new(|| prepare("control-plane/build.sh", &[]));
    let is_built = name.starts_with("kube") || matches!(name, "etcd" | "helm");
    let given = std::env::var_os("KUBERNETES_TOOLS").map(|folder| Path::new(&folder).join(name));
    let built = || given.filter(|path| path.exists()).unwrap_or_else(|| BUILT.join(name));
    let mut command = Command::new(if is_built { built() } else { name.into() });
    command.env("PATH", format!("{}:/usr/sbin", std::env::var("PATH").unwrap_or_default()));
    let direct = format!(
        "127.0.0.1,{}",
        std::env::var("no_proxy").or(std::env::var("NO_PROXY")).unwrap_or_default()
    );
    command.env("KUBECONFIG", "/dev/null").env("NO_PROXY", &direct).env("no_proxy", direct);
    command
}

/// A loopback address, from below the ports that the system hands to clients.
///
/// Test programs run side by side, so each takes ports only from blocks that it has claimed. It claims
/// a block by listening on the block's first port until it ends.
pub fn free_address() -> SocketAddr {
    const BLOCK: u16 = 100;
    static CLAIMS: Mutex<(Vec<TcpListener>, Range<u16>)> = Mutex::new((Vec::new(), 0..0));
    let address = |port| SocketAddr::from(([127, 0, 0, 1], port));
    let (claimed, unused) = &mut *CLAIMS.lock().unwrap();
    loop {
        if let Some(port) = unused.find(|port| TcpListener::bind(address(*port)).is_ok()) {
            return address(port);
        }
        let first = BLOCK * rand::random_range(100..300);
        if let Ok(claim) = TcpListener::bind(address(first)) {
            claimed.push(claim);
            *unused = first + 1..first + BLOCK;
        }
    }
}

#[derive(Debug)]
pub struct Output {
    pub code: i32,
    pub out: String,
    pub err: String,
}

impl Output {
    /// Standard output, of a command that has to have worked.
    #[track_caller]
    pub fn ok(self) -> String {
        assert_eq!(self.code, 0, "{}\n{}", self.out, self.err);
        self.out
    }

    #[track_caller]
    pub fn json(self) -> serde_json::Value {
        serde_json::from_str(&self.ok()).unwrap()
    }
}

pub trait Run {
    fn feed(&mut self, input: impl AsRef<[u8]>) -> Output;
    /// Adds arguments that are separated by white space.
    fn words(&mut self, words: &str) -> &mut Self;

    fn run(&mut self) -> Output {
        self.feed("")
    }
}

impl Run for Command {
    fn feed(&mut self, input: impl AsRef<[u8]>) -> Output {
        let mut child =
            spawn(self.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()));
        let (mut stdin, input) = (child.stdin.take().unwrap(), input.as_ref().to_vec());
        std::thread::spawn(move || stdin.write_all(&input));
        let output = child.wait_with_output().unwrap();
        let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
        Output {
            code: output.status.code().unwrap_or(-1),
            out: text(&output.stdout),
            err: text(&output.stderr),
        }
    }

    fn words(&mut self, words: &str) -> &mut Self {
        self.args(words.split_whitespace())
    }
}

fn spawn(command: &mut Command) -> Child {
    let program = command.get_program().to_owned();
    command.spawn().unwrap_or_else(|error| {
        panic!("cannot run {program:?}, which `make test` installs: {error}")
    })
}

/// Runs `script` when this process ends, however it ends, unless a line is written to it first.
pub(crate) fn at_exit(script: &str, argument: impl AsRef<std::ffi::OsStr>) -> Child {
    let mut guard = Command::new("sh");
    guard.arg("-c").arg(format!("read -r _ || {{ {script}; }}")).arg(argument);
    spawn(guard.stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::null()).process_group(0))
}

/// A program in the background. It is killed when dropped, and shows its log if a test has failed.
pub struct Process {
    child: Child,
    guard: Child,
    log: PathBuf,
}

impl Process {
    /// Both of its outputs are added to the file `log`.
    pub fn start(command: &mut Command, log: &Path) -> Self {
        let file = File::options().create(true).append(true).open(log).unwrap();
        Self::start_with(command.stdout(file), log)
    }

    /// For a command whose standard output is set already.
    pub fn start_with(command: &mut Command, log: &Path) -> Self {
        let file = File::options().create(true).append(true).open(log).unwrap();
        let child = spawn(command.stdin(Stdio::null()).stderr(file).process_group(0));
        Self { guard: at_exit("kill -9 -\"$0\"", child.id().to_string()), child, log: log.into() }
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    pub fn log(&self) -> String {
        String::from_utf8_lossy(&std::fs::read(&self.log).unwrap()).into_owned()
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.child), signal).unwrap();
    }

    pub fn status(&mut self) -> Option<ExitStatus> {
        self.child.try_wait().unwrap()
    }

    /// Sends SIGTERM, and waits for a clean exit.
    pub fn stop(&mut self) {
        self.signal(Signal::TERM);
        assert!(until("it has stopped", || self.status()).success());
    }

    pub fn kill(&mut self) {
        if self.status().is_none() {
            rustix::process::kill_process_group(Pid::from_child(&self.child), Signal::KILL).ok();
            self.child.wait().ok();
        }
    }

    /// Waits for `probe`, and fails at once if the program ends.
    #[track_caller]
    pub fn until(&mut self, what: &str, mut probe: impl FnMut() -> bool) {
        until(what, || {
            assert!(self.status().is_none(), "it ended before {what}:\n{}", self.log());
            probe()
        });
    }

    /// A field of Linux's `/proc/PID/status`, such as `VmHWM`, in MiB.
    pub fn memory(&self, field: &str) -> f64 {
        let status = std::fs::read_to_string(format!("/proc/{}/status", self.id())).unwrap();
        let line = status.lines().find(|line| line.starts_with(field)).unwrap();
        line.split_whitespace().nth(1).unwrap().parse::<f64>().unwrap() / 1024.0
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.kill();
        self.guard.stdin.take().map(|mut guard| guard.write_all(b"\n"));
        self.guard.wait().ok();
        if std::thread::panicking() {
            let log = std::fs::read_to_string(&self.log).unwrap_or_default();
            let last: Vec<_> = log.lines().rev().take(12).collect();
            eprintln!("--- the end of {}", self.log.display());
            last.into_iter().rev().for_each(|line| eprintln!("{line:.300}"));
        }
    }
}
