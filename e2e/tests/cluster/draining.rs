use keygate_e2e::manifest::api;
use keygate_e2e::world::{SHARED, World};
use keygate_e2e::{Connection, get, until};
use rustix::process::Signal;
use serde_json::json;

#[test]
fn on_sigterm_it_fails_readiness_serves_on_and_drains_under_its_lease_until_a_deadline() {
    let values = json!({"gateway": {"shutdownDelaySeconds": 8, "drainTimeoutSeconds": 10}});
    let mut world = World::on(&SHARED, 1, values);
    world.settle(&[api("$A/a", "subscriptionRequired: false")]);
    let (gateway, address) = (&world.gateways[0], world.gateways[0].port("http"));
    let listen = |path| {
        let mut stream = Connection::open(address);
        stream.send(format!("GET /a/{path} HTTP/1.1\r\nHost: h\r\n\r\n"));
        stream
    };
    let (mut finishing, mut endless) = (listen("events"), listen("hang"));
    assert_eq!(finishing.head().unwrap().status, 200);

    gateway.process.signal(Signal::TERM);
    until("it is not ready", || !gateway.is_ready());
    let response = get(address, "/a", &[]);
    assert_eq!((response.status, response.header("connection").unwrap()), (200, "close".into()));

    until("it has stopped accepting", || Connection::try_open(address).is_err());
    assert_eq!(world.list("leases $SYS").len(), 2);
    world.backend.emit("last");
    world.backend.finish_streams();
    assert_eq!(
        [finishing.chunk().unwrap(), finishing.chunk().unwrap()],
        [Some("last".into()), None]
    );

    assert!(endless.closes());
    assert!(until("it has ended", || world.gateways[0].process.status()).success());
    assert_eq!(world.list("leases $SYS").len(), 1, "only the operator's is left");
}
