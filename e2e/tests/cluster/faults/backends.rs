//! What a gateway calls: Redis, and an Api's backend.

use keygate_e2e::manifest::{api, key_header, subscription};
use keygate_e2e::world::{SHARED, World};
use keygate_e2e::{Backend, Connection, Load, Redis, until};
use serde_json::json;

use super::watched;

#[test]
fn a_limited_api_is_served_while_redis_is_killed_and_counted_there_again_after() {
    let (mut world, mut redis) = (World::on(&SHARED, 0, json!({})), Redis::default());
    let flags = ["--redis-url", &redis.url(), "--redis-timeout-ms=20000"];
    world.gateways.push(world.release.start_pod("gateway", SHARED.address, &flags).ready());
    let (load, gateway) = (watched(&world), &world.gateways[0]);
    world.settle(&[api("$A/a", "policies: {inbound: [{quota: {calls: 100000000}}]}")]);
    until("Redis counts", || !redis.ask("KEYS keygate:quota:api:*").is_empty());

    redis.process.kill();
    until("the gateway knows", || gateway.metric("keygate_gateway_redis_up") == 0.0);
    until("its block is spent, and it counts by itself", || {
        load.pass(1);
        gateway.metric("keygate_gateway_redis_failures_total") >= 20.0
    });
    redis.restart();
    until("Redis counts again", || !redis.ask("KEYS keygate:quota:api:*").is_empty());
    load.pass(5);
}

#[test]
fn a_backend_that_dies_in_mid_response_harms_only_its_own_calls() {
    let (world, doomed) = (World::new(), Backend::default());
    let load = watched(&world);
    let url = format!("serviceUrl: 'http://{}'", doomed.address);
    world.settle(&[api("$B/b", &url), subscription("$B/s", "api b", "")]);
    let (address, key) = (world.gateways[0].port("http"), key_header(&world.key("$B/s")));
    let mut streams = [(); 8].map(|()| Connection::open(address));
    for stream in &mut streams {
        stream.send(format!("GET /b/events HTTP/1.1\r\nHost: h\r\n{key}\r\n\r\n"));
        assert_eq!(stream.head().unwrap().status, 200);
    }
    doomed.emit("half");
    streams.iter_mut().for_each(|stream| assert_eq!(stream.chunk().unwrap().unwrap(), "half"));
    let mut connection = Connection::open(address);
    let whole_or_refused = Load::start(move || {
        let response = connection.call("GET", "/b", &[&key], "");
        assert!(
            matches!((response.status, &*response.body), (200, "backend") | (502, _)),
            "{response:?}"
        );
    });
    whole_or_refused.pass(5);

    doomed.crash();
    assert!(streams.iter_mut().all(|stream| stream.chunk().is_err()), "half must not look whole");
    assert_eq!([world.call("/b", &world.key("$B/s")), world.call("/b", "")], [502, 401]);
    whole_or_refused.pass(5);
    load.pass(5);
}
