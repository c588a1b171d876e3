//! Two portals on one API server, one with ten of everything and one with many. No operator runs.

use std::time::Instant;

use futures::StreamExt;
use keygate_e2e::{
    Connection, ControlPlane, Forms, Pod, Provider, RUNTIME, Release, User, free_address,
};
use serde_json::{Value, json};

use crate::quantile;

const REQUESTS: usize = 2000;

struct Site {
    pod: Pod,
    cookie: String,
}

pub(crate) fn create(
    plane: &ControlPlane,
    namespace: &str,
    kind: &str,
    objects: impl Iterator<Item = Value>,
) {
    let path =
        format!("/apis/keygate.dev/v1alpha1/namespaces/{namespace}/{}s", kind.to_lowercase());
    let post = async |mut object: Value| {
        (object["apiVersion"], object["kind"]) = (json!("keygate.dev/v1alpha1"), json!(kind));
        plane.send("POST", &path, object).await.unwrap();
    };
    RUNTIME.block_on(futures::stream::iter(objects).for_each_concurrent(16, post));
}

/// The visitor's group owns ten subscriptions. Each other has its own owner, and a tenth have an Approval.
fn fill(
    plane: &ControlPlane,
    [publisher, portal]: [&str; 2],
    products: usize,
    subscriptions: usize,
) {
    let description =
        "What this product offers, in a sentence or two that fill its card. ".repeat(5);
    let product = |n| {
        let spec = json!({"displayName": format!("Product {n}"), "description": description, "published": true, "portal": {}});
        json!({"metadata": {"name": format!("product-{n}")}, "spec": spec})
    };
    create(plane, publisher, "Product", (0..products).map(product));
    let scope = |n: usize| json!({"product": {"namespace": publisher, "name": format!("product-{}", n % products)}});
    let subscription = |n: usize| {
        let owner = if n < 10 { "group:team".into() } else { format!("user:{n:032x}") };
        let annotations = json!({
            "keygate.dev/requester-name": format!("Developer {n}"),
            "keygate.dev/requester-email": format!("developer-{n}@example.com"),
        });
        let spec =
            json!({"displayName": format!("Application {n}"), "owner": owner, "scope": scope(n)});
        json!({"metadata": {"name": format!("sub-{n:020x}"), "annotations": annotations}, "spec": spec})
    };
    create(plane, portal, "Subscription", (0..subscriptions).map(subscription));
    let approval = |n: usize| {
        let spec = json!({"subscription": {"namespace": portal, "name": format!("sub-{n:020x}")}, "scope": scope(n)});
        json!({"metadata": {"name": format!("sub-{n:020x}-approval")}, "spec": spec})
    };
    create(plane, portal, "Approval", (0..subscriptions).step_by(10).map(approval));
}

fn start(plane: &ControlPlane, name: &str, products: usize, subscriptions: usize) -> Site {
    let (front, portal) = (free_address(), format!("{name}-portal"));
    let provider = Provider::start(plane, &format!("http://{front}"));
    let mut values = json!({"crds": {"install": false}, "userRoles": false, "watchNamespaces": [name], "portal": provider.values(front)});
    values["portal"]["namespace"] = json!(portal);
    let release = Release::install(plane, name, &values);
    plane.call("POST", &format!("/api/v1/namespaces/{name}/secrets"), Provider::secret()).unwrap();
    fill(plane, [name, &portal], products, subscriptions);
    let pod = release.pod("portal");

    // No load balancer stands at `front`, so the way back from the provider is changed by hand.
    let mut user = Forms::at(&format!("http://{}/sign-in", pod.port("http")));
    user.fill("user", "visitor");
    user.fill("groups", "team");
    let mut next = user.submission("Sign in");
    while next.url.port() != Some(front.port()) {
        user.send_once(&next);
        next = user.request("GET", &user.response.header("location").unwrap());
    }
    next.url.set_port(Some(pod.port("http").port())).unwrap();
    user.send(&next);
    user.sees("Sign out");
    Site { pod, cookie: format!("Cookie: {}", user.cookie_line("127.0.0.1")) }
}

pub(crate) fn run(subscriptions: usize) {
    let plane = ControlPlane::start();
    let sites = [start(&plane, "few", 10, 10), start(&plane, "many", 1000, subscriptions)];
    println!(
        "\n| | 10 Products, 10 Subscriptions | 1,000 Products, {subscriptions} Subscriptions | ratio |"
    );
    println!("| --- | --- | --- | --- |");
    for (page, marker) in
        [("/", "Product 1"), ("/profile", "Application 9"), ("/?q=product+9", "Product 9")]
    {
        let mut connections = sites.each_ref().map(|site| Connection::open(site.pod.port("http")));
        let (mut times, mut sizes) = ([Vec::new(), Vec::new()], [0; 2]);
        for at in (0..2 * REQUESTS).map(|number| number % 2) {
            let started = Instant::now();
            let response = connections[at].call("GET", page, &[&sites[at].cookie], "");
            times[at].push(started.elapsed().as_secs_f64() * 1e3);
            assert!(response.status == 200 && response.body.contains(marker), "{response:?}");
            sizes[at] = response.body.len();
        }
        let [few, many] = times.map(|samples| quantile(samples, 0.5));
        println!(
            "| `{page}`, median | {few:.3} ms, {} bytes | {many:.3} ms, {} bytes | {:.2} |",
            sizes[0],
            sizes[1],
            many / few
        );
    }
    let [few, many] = sites.each_ref().map(|site| site.pod.process.memory("VmHWM"));
    println!("| peak memory | {few:.0} MiB | {many:.0} MiB | |");
}
