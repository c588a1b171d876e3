//! Flux's two controllers as processes beside a control plane, and a Git server for them.

use std::net::SocketAddr;
use std::sync::LazyLock;

use bytes::Bytes;
use http::{Request, Response};
use http_body_util::{BodyExt, Full};
use hyper::body::Incoming;
use hyper_util::rt::TokioIo;
use keygate_e2e::world::{SHARED, World};
use keygate_e2e::{Process, RUNTIME, Repository, Run, checkout, free_address, gitops, tool, until};
use serde_json::{Value, json};

static FLUX: LazyLock<[Process; 2]> = LazyLock::new(|| {
    let (folder, temporary, storage) = (gitops("flux"), SHARED.path("flux"), free_address());
    std::fs::create_dir_all(temporary.join("storage")).unwrap();
    SHARED.kubectl("create -f").arg(folder.join("crds")).run().ok();
    SHARED.kubectl("wait crd --all --for=condition=Established").run().ok();
    SHARED.kubectl("create namespace flux-system").run().ok();
    let storage = format!(
        "--storage-path={}/storage --storage-addr={storage} --storage-adv-addr={storage}",
        temporary.display()
    );
    [("source-controller", storage.as_str()), ("kustomize-controller", "")].map(|(program, own)| {
        let flags = format!("--metrics-addr=0 --health-addr={} {own}", free_address());
        let mut command = SHARED.aim(tool(folder.join(program).to_str().unwrap()), &flags);
        Process::start(command.env("TMPDIR", &temporary), &temporary.join(format!("{program}.log")))
    })
});

/// Flux reads no `file://` repository.
static GIT: LazyLock<SocketAddr> = LazyLock::new(|| {
    let listener = RUNTIME.block_on(tokio::net::TcpListener::bind("127.0.0.1:0")).unwrap();
    let address = listener.local_addr().unwrap();
    RUNTIME.spawn(async move {
        while let Ok((stream, _)) = listener.accept().await {
            let (server, service) =
                (hyper::server::conn::http1::Builder::new(), hyper::service::service_fn(serve_git));
            tokio::spawn(server.serve_connection(TokioIo::new(stream), service));
        }
    });
    address
});

async fn serve_git(request: Request<Incoming>) -> hyper::Result<Response<Full<Bytes>>> {
    let (head, body) = request.into_parts();
    let input = tempfile::tempfile().unwrap();
    std::os::unix::fs::FileExt::write_all_at(&input, &body.collect().await?.to_bytes(), 0).unwrap();
    let mut backend = tool("git");
    backend.arg("http-backend").env("GIT_PROJECT_ROOT", SHARED.path("")).stdin(input).envs([
        ("GIT_HTTP_EXPORT_ALL", "1"),
        ("PATH_INFO", head.uri.path()),
        ("QUERY_STRING", head.uri.query().unwrap_or_default()),
        ("REQUEST_METHOD", head.method.as_str()),
        ("CONTENT_TYPE", "application/x-git-upload-pack-request"),
    ]);
    let mut head = backend.output().unwrap().stdout;
    let body = head.split_off(head.windows(4).position(|end| end == b"\r\n\r\n").unwrap() + 4);
    let head = String::from_utf8(head).unwrap();
    let headers = head.lines().filter_map(|line| line.split_once(": "));
    let response = headers.fold(Response::builder(), |all, (name, value)| all.header(name, value));
    Ok(response.body(body.into()).unwrap())
}

/// examples/flux/team.yaml, on a repository of its own.
pub(crate) struct Kustomization {
    repository: Repository,
    source: String,
    pub path: String,
}

impl Kustomization {
    pub(crate) fn create(world: &World, change: impl FnOnce(&mut Value)) -> Self {
        LazyLock::force(&FLUX);
        let name = world.fill("$A");
        let repository = Repository::new(&SHARED.path(&name));
        repository.commit("");
        let text = std::fs::read_to_string(checkout("examples/flux/team.yaml")).unwrap();
        let text = text.replace("name: mobile", &format!("name: {name}"));
        let url = format!("http://{}/{name}/.git", *GIT);
        let text = text.replace("https://git.example.com/platform/keygate.git", &url);
        SHARED.kubectl("create -f -").feed(text).ok();
        let path = |group: &str, resource: &str| {
            format!("/apis/{group}.toolkit.fluxcd.io/v1/namespaces/flux-system/{resource}/{name}")
        };
        let (source, path) =
            (path("source", "gitrepositories"), path("kustomize", "kustomizations"));
        // Longer than any test waits, so that a revocation that sat out the timeout fails it.
        let mut spec = json!({"path": ".", "timeout": "5m"});
        change(&mut spec);
        SHARED.call("PATCH", &path, json!({"spec": spec})).unwrap();
        Self { repository, source, path }
    }

    /// Commits, and has Flux look.
    pub(crate) fn push(&self, text: &str) -> String {
        let commit = self.repository.commit(text);
        let annotations = json!({"reconcile.fluxcd.io/requestedAt": commit});
        SHARED
            .call("PATCH", &self.source, json!({"metadata": {"annotations": annotations}}))
            .unwrap();
        commit
    }

    /// Pushes, and waits until Flux is done with that commit. Returns whether it went well.
    #[track_caller]
    pub(crate) fn sync(&self, text: &str) -> bool {
        let commit = self.push(text);
        until("Flux is done with the commit", || {
            let status = self.status();
            let conditions = status["conditions"].as_array()?;
            let ready =
                &conditions.iter().find(|condition| condition["type"] == "Ready")?["status"];
            let is_done = status["lastAttemptedRevision"].as_str()?.ends_with(&commit);
            (is_done && ready != "Unknown").then_some(ready == "True")
        })
    }

    pub(crate) fn status(&self) -> Value {
        SHARED.get(&self.path).unwrap_or_default()["status"].take()
    }
}

impl Drop for Kustomization {
    fn drop(&mut self) {
        if std::thread::panicking() {
            let source = SHARED.get(&self.source).unwrap_or_default()["status"].take();
            eprintln!("{} has the status {}, and its source {source}", self.path, self.status());
        }
    }
}
