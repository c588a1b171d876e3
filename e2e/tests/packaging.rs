//! Each way of getting keygate gives one that runs the quickstart, away from the checkout.
//!
//! These build with the dev profile. They compile the dependencies once, with the features that the
//! product alone asks for.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::Mutex;

use keygate_e2e::{Forms, Process, Run, User, checkout, free_address, get, tool, until};

/// The tests build into one target folder, and would replace each other's binary.
static BUILDING: Mutex<()> = Mutex::new(());

fn cargo(words: &str) -> Command {
    let mut cargo = Command::new(env!("CARGO"));
    cargo
        .words(words)
        .current_dir(checkout(""))
        .env("CARGO_TARGET_DIR", target())
        .env("CARGO_BUILD_BUILD_DIR", Path::new(env!("CARGO_TARGET_TMPDIR")).parent().unwrap())
        .env("CARGO_INCREMENTAL", "0")
        // A package has no profile of its own, and another profile would compile everything again.
        .env("CARGO_PROFILE_DEV_DEBUG", "false");
    cargo
}

fn target() -> PathBuf {
    Path::new(env!("CARGO_TARGET_TMPDIR")).join("packaging")
}

fn copy_quickstart(to: &Path) {
    tool("cp").arg("-r").arg(checkout("examples/quickstart")).arg(to).run().ok();
}

/// Runs `dev` in `folder`, and calls it with the key that it prints and with another.
fn run_quickstart(mut keygate: Command, folder: &Path, manifests: &str, state: &str) -> Process {
    let address = free_address();
    keygate
        .current_dir(folder)
        .words(&format!("dev {manifests} --echo --state-dir {state} --listen {address}"));
    let log = folder.join(format!("log-{}", address.port()));
    let mut process = Process::start(&mut keygate, &log);
    process.until("it has printed a key", || {
        std::fs::read_to_string(&log).unwrap().contains("all-access is Active")
    });
    let header = process.log().split('\'').nth(1).unwrap().to_owned();
    assert_eq!(get(address, "/weather/today", &[&header]).json()["path"], "/v1/today");
    assert_eq!(get(address, "/weather/today", &[&format!("{header}0")]).status, 401);
    let mut visitor =
        Forms::at(process.log().split_once("The portal is at ").unwrap().1.lines().next().unwrap());
    visitor.sees("Starter");
    visitor.open("/assets/portal.css");
    visitor.sees("color-scheme");
    process
}

#[test]
fn cargo_installs_it_from_a_path_from_git_and_from_its_packages() {
    let _alone = BUILDING.lock();
    let folder = tempfile::tempdir().unwrap();
    let at = |name: &str| folder.path().join(name);
    copy_quickstart(folder.path());
    let install = |source: &str, extra: &[String]| {
        cargo(&format!("install --debug --force {source} --root"))
            .arg(at("root"))
            .args(extra)
            .run()
            .ok();
        run_quickstart(Command::new(at("root/bin/keygate")), folder.path(), "quickstart", "state");
        std::fs::remove_dir_all(at("root")).unwrap();
    };
    install("--locked --path cli", &[]);

    let git = |words: &str| {
        let mut git = tool("git");
        git.env("GIT_DIR", at("repository"))
            .env("GIT_WORK_TREE", checkout(""))
            .current_dir(checkout(""));
        git.words("-c user.name=test -c user.email=test@example.com -c commit.gpgsign=false")
            .words(words)
            .run()
            .ok()
    };
    for words in ["init", "add --all", "commit --message=test"] {
        git(words);
    }
    install(&format!("--locked --git file://{} keygate", at("repository").display()), &[]);

    cargo("package --workspace --exclude keygate-e2e --no-verify --allow-dirty").run().ok();
    let unpack = |name: &str| {
        let package = format!("{name}-{}", env!("CARGO_PKG_VERSION"));
        tool("tar")
            .arg("-xmf")
            .arg(target().join(format!("package/{package}.crate")))
            .current_dir(&folder)
            .run()
            .ok();
        at(&package).display().to_string()
    };
    let workspace = cargo("metadata --no-deps --format-version 1").run().json();
    let members = workspace["packages"].as_array().unwrap().iter();
    let patches: Vec<_> = members
        .map(|member| member["name"].as_str().unwrap())
        .filter(|name| !["keygate", "keygate-e2e"].contains(name))
        .map(|name| format!("--config=patch.crates-io.{name}.path='{}'", unpack(name)))
        .collect();
    // Resolving afresh, but offline, keeps to the versions in the lock file.
    cargo("fetch --locked").run().ok();
    install(&format!("--offline --path {}", unpack("keygate")), &patches);
}

#[test]
fn the_images_last_stage_runs_it_as_a_user_that_is_not_root() {
    let _alone = BUILDING.lock();
    let folder = tempfile::tempdir().unwrap();
    let at = |name: &str| folder.path().join(name);

    // The first stage's own flags and training, in the dev profile.
    let dockerfile = std::fs::read_to_string(checkout("Dockerfile")).unwrap();
    let command = dockerfile.split_once("RUN scripts/release.sh ").unwrap().1;
    let flags = command.split_once(" \\\n").unwrap().0;
    cargo(&format!("rustc --locked --package keygate -- {flags}")).run().ok();
    let mut train = Command::new(checkout("scripts/train.sh"));
    let port = free_address().port().to_string();
    train.env("TRAINING_PORT", port).env("TRAINING_CALLS", "200");
    train.arg(target().join("debug/keygate")).run().ok();
    std::fs::create_dir_all(at("compile/out")).unwrap();
    std::fs::copy(target().join("debug/keygate"), at("compile/out/keygate")).unwrap();
    std::fs::copy("/etc/ssl/certs/ca-certificates.crt", at("compile/out/ca-certificates.crt"))
        .unwrap();
    std::fs::write(at("Dockerfile"), &dockerfile[dockerfile.rfind("FROM ").unwrap()..]).unwrap();
    copy_quickstart(folder.path());
    std::fs::create_dir(at("state")).unwrap();
    tool("chmod").words("-R a+rwX .").current_dir(&folder).run().ok();

    let buildah = |words: &str| {
        let mut buildah = tool("buildah");
        buildah.current_dir(&folder).arg("--root").arg(at("store")).arg("--runroot").arg(at("run"));
        buildah.words("--storage-driver vfs").words(words);
        buildah
    };
    buildah("build --isolation chroot --pull-never --build-context compile=compile -t keygate -f Dockerfile compile").run().ok();
    let image = buildah("inspect --type image keygate").run().json();
    assert_eq!(image["OCIv1"]["config"]["Entrypoint"], serde_json::json!(["/keygate"]));
    buildah("from --pull-never --name pod keygate").run().ok();
    let mounts =
        ["quickstart", "state"].map(|name| format!("-v {}:/{name}", at(name).display())).join(" ");
    let mut process = run_quickstart(
        buildah(&format!("run --isolation chroot {mounts} pod -- /keygate")),
        folder.path(),
        "/quickstart",
        "/state",
    );

    let owner = std::os::unix::fs::MetadataExt::uid(&at("state/state.json").metadata().unwrap());
    assert_eq!(image["OCIv1"]["config"]["User"], "65532:65532");
    assert!(owner != 0 && owner != rustix::process::getuid().as_raw());
    process.signal(rustix::process::Signal::TERM);
    until("it has stopped", || process.status());
}
