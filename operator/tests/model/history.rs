//! Random changes to a world, and that world as manifests.

use rand::RngExt;
use rand::rngs::StdRng;
use serde_json::{Value, json};

use crate::oracle::{ADMIN, Api, Approval, Id, PORTAL, Product, Subscription, Target, World, find};

pub(crate) const DAY: i64 = 86_400;
pub(crate) const PATHS: [&str; 4] = ["p", "p/q", "p/q/r", "s"];
const NAMESPACES: [&str; 3] = ["a", "b", ADMIN];
const SUBSCRIBERS: [&str; 5] = ["a", "b", ADMIN, PORTAL, PORTAL];
const OWNERS: [&str; 4] = ["", "one", "one", "two"];
const CONSENTS: [&str; 6] = ["Same", "All", "All", "All", "Selector", "None"];

pub(crate) struct Generator(pub StdRng);

impl Generator {
    fn pick<T: Copy>(&mut self, all: &[T]) -> T {
        all[self.0.random_range(0..all.len())]
    }

    pub(crate) fn one_in(&mut self, n: u32) -> bool {
        self.0.random_ratio(1, n)
    }

    fn id(&mut self, names: &[&'static str]) -> Id {
        (self.pick(&NAMESPACES), self.pick(names))
    }

    fn target(&mut self) -> Target {
        let (product, api) = (
            Target::Product((self.pick(&["a", "a", "b"]), self.pick(&["p", "p", "q"]))),
            Target::Api(self.id(&["x"])),
        );
        self.pick(&[product, product, product, product, api, Target::All])
    }

    /// Creates, edits or deletes. An edit keeps the object's age.
    fn put<T>(&mut self, all: &mut Vec<(Id, T)>, id: Id, value: T) {
        match all.iter().position(|(found, _)| *found == id) {
            Some(at) if self.one_in(6) => drop(all.remove(at)),
            Some(at) => all[at].1 = value,
            None => all.push((id, value)),
        }
    }

    pub(crate) fn change(&mut self, world: &mut World) {
        match self.0.random_range(0..20) {
            0..3 => {
                let (id, path) = (self.id(&["x", "x", "y"]), self.pick(&PATHS));
                let api = Api {
                    path: find(&world.apis, id)
                        .filter(|_| self.one_in(2))
                        .map_or(path, |api| api.path),
                    needs_key: !self.one_in(4),
                    ignores_bad_keys: self.one_in(4),
                    broken: self.one_in(12),
                    subscribers: self.pick(&CONSENTS),
                    products: self.pick(&CONSENTS),
                };
                self.put(&mut world.apis, id, api);
            }
            3..6 => {
                let (id, open) =
                    ((self.pick(&["a", "a", "b"]), self.pick(&["p", "q"])), self.one_in(3));
                let mut apis: Vec<_> =
                    world.apis.iter().map(|(id, _)| *id).filter(|_| self.one_in(2)).collect();
                apis.extend(
                    Some(self.id(&["x", "y"])).filter(|api| !apis.contains(api) && self.one_in(4)),
                );
                let (needs_approval, limit) = (
                    !open && self.one_in(4),
                    self.pick(&[None, Some(1), Some(1), Some(2)]).filter(|_| !open),
                );
                let product = Product {
                    apis,
                    open,
                    needs_approval,
                    limit,
                    has_portal: !self.one_in(5),
                    broken: self.one_in(12),
                    subscribers: self.pick(&CONSENTS),
                };
                self.put(&mut world.products, id, product);
            }
            6..14 => self.change_subscription(world),
            14..16 => {
                let target = self.target();
                let (Target::Product((namespace, _)) | Target::Api((namespace, _))) = target else {
                    return;
                };
                let decision =
                    self.pick(&["Approved", "Approved", "Approved", "Suspended", "Rejected"]);
                let name = self.pick(&[None, None, Some("s"), Some("t")]);
                let owner = self.pick(&[None, Some("one"), Some("two")]).filter(|_| name.is_none());
                let about = self.pick(&SUBSCRIBERS);
                let written_in = match target {
                    Target::Product(_) => self.pick(&[namespace, namespace, about, PORTAL]),
                    _ => namespace,
                };
                let (id, approval) = (
                    (written_in, self.pick(&["v", "w"])),
                    Approval { namespace: about, name, owner, target, decision },
                );
                self.put(&mut world.approvals, id, approval);
            }
            16 => world.gold = NAMESPACES.into_iter().filter(|_| self.one_in(2)).collect(),
            17 => {
                let (namespace, key) =
                    (self.pick(&SUBSCRIBERS), self.pick(&["", "one", "two", "two"]));
                world.sources.insert(namespace, format!("{namespace}-{key}"));
                world.sources.retain(|_, key| !key.ends_with('-'));
            }
            _ => world.now += self.pick(&[1, DAY, 3 * DAY, 20 * DAY]),
        }
    }

    fn change_subscription(&mut self, world: &mut World) {
        let id = (self.pick(&SUBSCRIBERS), self.pick(&["s", "t", "u"]));
        let new = Subscription {
            target: self.target(),
            state: self.pick(&["Active", "Active", "Active", "Active", "Suspended", "Cancelled"]),
            owner: self.pick(&OWNERS),
            expires: self.pick(&[None, None, Some(world.now + DAY), Some(world.now + 10 * DAY)]),
            regenerate: [self.pick(&[0, 0, 1, 2, 3]), self.pick(&[0, 0, 1, 2, 3])],
            rotates: id.1 == "t",
            supplied: id.1 == "u",
        };
        let mut next = find(&world.subscriptions, id).unwrap_or(&new).clone();
        match self.0.random_range(0..6) {
            0 => next.target = new.target,
            1 | 2 => next.state = new.state,
            3 => next.owner = new.owner,
            4 => next.expires = new.expires,
            _ => next.regenerate = new.regenerate,
        }
        next.regenerate[0] *= u64::from(!next.supplied);
        self.put(&mut world.subscriptions, id, next);
    }
}

pub(crate) fn manifests(world: &World) -> Vec<Value> {
    let object = |kind: &str, id: &Id, spec: Value| json!({"kind": kind, "metadata": {"namespace": id.0, "name": id.1}, "spec": spec});
    let reference = |id: &Id| json!({"namespace": id.0, "name": id.1});
    let consent = |from: &str| json!({"from": from, "selector": (from == "Selector").then(|| json!({"matchLabels": {"tier": "gold"}}))});
    let policies = |broken: bool| json!({"inbound": [{"ipFilter": {"action": "Forbid", "addresses": [if broken { "1::2::3" } else { "::2" }]}}]});
    let scope = |target: &Target| match target {
        Target::Product(id) => json!({"product": reference(id)}),
        Target::Api(id) => json!({"api": reference(id)}),
        Target::All => json!({"allApis": {}}),
    };
    let mut all = Vec::new();
    all.extend(world.gold.iter().map(
        |name| json!({"kind": "Namespace", "metadata": {"name": name, "labels": {"tier": "gold"}}}),
    ));
    all.extend(world.sources.iter().map(|(namespace, key)| {
        json!({"kind": "Secret", "metadata": {"namespace": namespace, "name": "source"}, "stringData": {"primaryKey": key}})
    }));
    all.extend(world.apis.iter().map(|(id, api)| {
        object("Api", id, json!({
            "path": api.path, "serviceUrl": "http://backend", "subscriptionRequired": api.needs_key,
            "onInvalidKey": if api.ignores_bad_keys { "Ignore" } else { "Deny" }, "policies": policies(api.broken),
            "allowedSubscribers": consent(api.subscribers), "allowedProducts": consent(api.products),
        }))
    }));
    all.extend(world.products.iter().map(|(id, product)| {
        object("Product", id, json!({
            "apis": product.apis.iter().map(reference).collect::<Vec<_>>(), "subscriptionRequired": !product.open,
            "approvalRequired": product.needs_approval, "subscriptionsLimit": product.limit, "portal": product.has_portal.then(|| json!({})),
            "allowedSubscribers": consent(product.subscribers), "policies": policies(product.broken),
        }))
    }));
    all.extend(world.subscriptions.iter().map(|(id, s)| {
        object("Subscription", id, json!({
            "scope": scope(&s.target), "state": s.state, "owner": s.owner,
            "expiresAt": s.expires.map(|end| jiff::Timestamp::from_second(end).unwrap()),
            "keys": {
                "regenerate": {"primary": s.regenerate[0], "secondary": s.regenerate[1]},
                "rotateEvery": s.rotates.then_some("5d"), "from": s.supplied.then(|| json!({"secretName": "source"})),
            },
        }))
    }));
    all.extend(world.approvals.iter().map(|(id, a)| {
        object("Approval", id, json!({"subscription": {"namespace": a.namespace, "name": a.name, "owner": a.owner}, "scope": scope(&a.target), "decision": a.decision}))
    }));
    all
}
