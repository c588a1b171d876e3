//! Each part fails in turn, under load, with every response checked.

mod api_server;
mod backends;
mod gateways;
mod operator;
mod snapshot;

use keygate_e2e::manifest::{api, key_header, subscription};
use keygate_e2e::world::World;
use keygate_e2e::{Connection, Load};
use serde_json::json;

/// Sets up `$A/s`, and puts the first gateway under load with a key that must be admitted and one
/// that must not.
fn watched(world: &World) -> Load {
    let suspended = subscription("$A/refused", "api a", "state: Suspended");
    world.settle(&[
        api("$A/a", ""),
        subscription("$A/steady", "api a", ""),
        suspended,
        subscription("$A/s", "api a", ""),
    ]);
    let calls = [("$A/steady", 200), ("$A/refused", 401)]
        .map(|(name, status)| (key_header(&world.key(name)), status));
    let mut connection = Connection::open(world.gateways[0].port("http"));
    Load::start(move || {
        for (header, status) in &calls {
            assert_eq!(connection.call("GET", "/a", &[header], "").status, *status);
        }
    })
}

fn set_state(world: &World, state: &str) {
    world.patch("subscriptions $A/s", json!({"spec": {"state": state}}));
}
