use keygate_e2e::manifest::{api, key_header, subscription};
use keygate_e2e::world::{SHARED, World};
use keygate_e2e::{Connection, Load, Process, Run, free_address, tool, until};
use rustix::process::Signal;
use serde_json::json;

use super::{set_state, watched};

#[test]
fn a_dead_or_frozen_gateway_holds_ready_up_only_until_its_lease_ends() {
    let mut world = World::on(&SHARED, 3, json!({}));
    let (load, key) = (watched(&world), world.key("$A/s"));
    world.gateways.pop().unwrap().process.kill();
    let frozen = world.gateways.pop().unwrap();
    frozen.process.signal(Signal::STOP);
    set_state(&world, "Suspended");
    world.shows("subscriptions $A/s", "Propagating");
    assert_eq!(world.call("/a", &key), 401);
    world.shows("subscriptions $A/s", "Suspended");
    assert_eq!(world.operator.metric("keygate_operator_gateways"), 1.0);

    frozen.process.signal(Signal::CONT);
    until("it is back", || world.operator.metric("keygate_operator_gateways") == 2.0);
    world.gateways.push(frozen);
    world.comes_to("/a", &key, 401);
    load.pass(5);
}

#[test]
fn replacing_gateways_one_by_one_behind_haproxy_fails_no_call() {
    let mut world = World::on(&SHARED, 2, json!({"gateway": {"shutdownDelaySeconds": 3}}));
    world.settle(&[api("$A/a", ""), subscription("$A/s", "api a", "")]);
    let (front, file) = (free_address(), SHARED.path(&world.fill("$SYS.cfg")));
    let mut config = format!(
        "defaults\n mode tcp\n retries 0\n timeout connect 5s\n timeout client 60s\n timeout server 60s\n\
         listen front\n bind {front}\n option httpchk GET /readyz\n"
    );
    for (http, admin) in
        world.gateways.iter().map(|pod| (pod.port("http"), pod.port("admin").port()))
    {
        config += &format!(
            " server s{admin} {http} check port {admin} inter 200ms fall 1 rise 1\n timeout check 5s\n"
        );
    }
    std::fs::write(&file, config).unwrap();
    let mut haproxy =
        Process::start(tool("haproxy").words("-db -f").arg(&file), &file.with_extension("log"));
    haproxy.until("HAProxy listens", || Connection::try_open(front).is_ok());

    let loads = [true, true, true, false].map(|keeps_alive| {
        let (header, mut kept) = (key_header(&world.key("$A/s")), None);
        Load::start(move || {
            let mut connection = kept.take().unwrap_or_else(|| Connection::open(front));
            let response = connection.call("POST", "/a", &[&header], "body");
            assert_eq!(response.status, 200);
            kept =
                Some(connection).filter(|_| keeps_alive && response.header("connection").is_none());
        })
    });
    for gateway in &mut world.gateways {
        until("it gets calls", || gateway.metric("keygate_gateway_calls_total") > 20.0);
        gateway.process.stop();
        gateway.restart();
        until("it gets calls again", || gateway.metric("keygate_gateway_calls_total") > 0.0);
    }
    loads.iter().for_each(|load| load.pass(5));
    assert_eq!(
        world.list("leases $SYS").len(),
        3,
        "the operator's, and one for each gateway that runs"
    );
}
