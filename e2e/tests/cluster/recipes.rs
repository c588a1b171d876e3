//! `examples/policies` on the API server, installed from the chart.

use std::net::TcpStream;

use keygate_e2e::world::{SHARED, World};
use keygate_e2e::{Process, Run, checkout, free_address, keygate, recipes};
use serde_json::json;

#[test]
fn the_recipes_work_in_a_cluster_and_explain_reads_no_secret() {
    let (mut world, address) = (World::on(&SHARED, 0, json!({})), free_address());
    let mut echo = keygate();
    let mut echo = Process::start(
        echo.words(&format!("echo --listen {address}")),
        &SHARED.path(&world.fill("$A-echo.log")),
    );
    echo.until("echo listens", || TcpStream::connect(address).is_ok());
    let services =
        world.fill(&format!("--resolve=orders.$A.svc={address},orders-canary.$A.svc={address}"));
    world.gateways.push(world.release.start_pod("gateway", SHARED.address, &[&services]).ready());

    let gateway = world.gateways[0].port("http");
    let mut all = recipes::all();
    all.retain(|(name, _)| name != "mutual-tls");
    for (_, text) in &mut all {
        *text = text.replace("default/", &world.fill("$A/"));
        let text = text.replace("localhost:8080", &gateway.to_string());
        world.kubectl("-n $A apply -f -").feed(text).ok();
    }
    let setting = checkout("examples/policies/setting");
    world.kubectl("-n $A apply -f examples/policies/mutual-tls.yaml -f").arg(setting).run().ok();
    world.shows("apis $A/mutual-tls", "CredentialNotFound");
    world.delete("apis $A/mutual-tls");
    world.kubectl("-n $A wait kgapi,kgsub --all --for=condition=Ready --timeout=90s").run().ok();
    all.iter().for_each(|(_, text)| recipes::follow(text, gateway));

    let text = world.keygate("explain GET /oauth2 -n $A -s acme").run().ok();
    assert!(text.contains("authorization: Bearer *** (from Secret orders-client)"), "{text}");
}
