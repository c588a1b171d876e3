//! `make cluster`: a real API server with the chart installed and the quickstart applied.

use keygate_e2e::{ControlPlane, RUNTIME, Release, Run, keygate, tool};
use serde_json::json;
use tokio::signal::unix::{SignalKind, signal};

fn main() {
    let entered = RUNTIME.enter();
    let stops =
        [SignalKind::interrupt(), SignalKind::terminate()].map(|kind| signal(kind).unwrap());
    drop(entered);

    println!("Starting etcd and kube-apiserver");
    let plane = ControlPlane::bare();
    println!("Installing the chart");
    let release = Release::install(&plane, "keygate-system", &json!({"echo": {"enabled": true}}));
    plane.collect_garbage();
    let (echo, _operator) = (release.pod("echo"), release.pod("operator"));
    let resolve = format!("--resolve=keygate-echo.keygate-system.svc={}", echo.port("http"));
    let gateway = release.start_pod("gateway", plane.address, &[&resolve]).ready();
    println!("Applying examples/quickstart");
    plane.kubectl("apply -f examples/quickstart").run().ok();
    plane.kubectl("wait -f examples/quickstart --for=condition=Ready").run().ok();

    let folder = |command: std::process::Command| {
        std::path::Path::new(command.get_program()).parent().unwrap().to_owned()
    };
    println!(
        "
It is running. In another terminal:

  export KUBECONFIG='{kubeconfig}'
  export PATH='{tools}':'{built}':\"$PATH\"
  export GATEWAY=http://{gateway}

  kubectl get keygate
  KEY=$(kubectl get secret demo-keys -o jsonpath='{{.data.currentKey}}' | base64 -d)
  curl -H \"Ocp-Apim-Subscription-Key: $KEY\" $GATEWAY/weather/today
  keygate suspend demo
  curl -H \"Ocp-Apim-Subscription-Key: $KEY\" $GATEWAY/weather/today

The logs are in {logs}. Ctrl-C stops everything and removes that folder.",
        kubeconfig = plane.path("kubeconfig").display(),
        tools = folder(tool("kubectl")).display(),
        built = folder(keygate()).display(),
        gateway = gateway.port("http"),
        logs = plane.path("").display(),
    );
    let [mut interrupt, mut terminate] = stops;
    RUNTIME
        .block_on(futures::future::select(Box::pin(interrupt.recv()), Box::pin(terminate.recv())));
}
