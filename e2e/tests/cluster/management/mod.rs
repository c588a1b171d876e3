//! The management API, from the chart's Deployment over TLS, with a ServiceAccount's token.

mod rights;
mod sdks;
mod writes;

use keygate_e2e::manifest::{api, product};
use keygate_e2e::world::{SHARED, World};
use keygate_e2e::{Management, Pod};
use serde_json::{Value, json};

const OPEN: &str = "apis: [{name: a}], allowedSubscribers: {from: All}";

/// Two gateways, the Api `a`, and the Products `gold`, `vetted` (with approvals) and `single` (one each).
fn start() -> (World<'static>, Pod, Management) {
    let world = World::on(&SHARED, 2, json!({}));
    offer(&world);
    let (pod, client) = world.start_management();
    (world, pod, client)
}

fn offer(world: &World) {
    world.settle(&[
        api("$A/a", "allowedSubscribers: {from: All}"),
        product("$A/gold", OPEN),
        product("$A/vetted", &format!("{OPEN}, approvalRequired: true")),
        product("$A/single", &format!("{OPEN}, subscriptionsLimit: 1")),
    ]);
}

/// The properties of a subscription to a Product.
fn to(product: &str, mut more: Value) -> Value {
    (more["scope"], more["displayName"]) = (format!("/products/{product}").into(), "Acme".into());
    more
}
