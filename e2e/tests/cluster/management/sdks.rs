//! Azure's own SDKs. Each script checks on every gateway, as soon as a call returns, that it is enforced.

use std::process::Command;

use keygate_e2e::manifest::secret;
use keygate_e2e::world::{SHARED, World};
use keygate_e2e::{Redis, Release, Run, checkout, fetched, tool};
use serde_json::json;

fn passes(mut script: Command) {
    let redis = Redis::default();
    let values = json!({"gateway": {"redis": {"secretName": "redis"}, "usage": {"record": true}}});
    let world = World::installed_by(&SHARED, 2, values, |namespace, values| {
        let release = Release::install(&SHARED, namespace, values);
        let url = secret(&format!("{namespace}/redis"), &format!("url: '{}'", redis.url()));
        SHARED.kubectl("apply -f -").feed(url).ok();
        release
    });
    super::offer(&world);
    let (pod, client) = world.start_management();
    let (authority, gateways) =
        (client.authority.unwrap(), world.gateways.iter().map(|own| own.port("http")));
    let settings = json!({
        "endpoint": client.origin, "token": client.token, "authority": authority,
        "group": client.group, "service": client.service, "gateways": Vec::from_iter(gateways),
    });
    script
        .env("NODE_EXTRA_CA_CERTS", authority)
        .env("NO_PROXY", "127.0.0.1")
        .env("no_proxy", "127.0.0.1");
    assert_eq!(script.feed(settings.to_string()).ok().trim(), "passed");
    let log = pod.process.log();
    assert!(
        log.contains("DELETE") && !log.contains("chosen-key") && !log.contains(&client.token),
        "{log}"
    );
    keygate_e2e::until("nothing is left", || {
        world.list("subscriptions $B").is_empty() && world.list("secrets $B").is_empty()
    });
}

#[test]
fn azures_python_sdk_manages_subscriptions() {
    let mut python = tool("python3");
    python.env("PYTHONPATH", fetched("azure").parent().unwrap());
    python.arg(checkout("e2e/tests/cluster/management/azure_sdk.py"));
    passes(python);
}

#[test]
fn azures_javascript_sdk_manages_subscriptions() {
    let mut node = tool("node");
    node.env("NODE_PATH", fetched("node")).arg(checkout("e2e/node/azure-sdk.cjs"));
    passes(node);
}
