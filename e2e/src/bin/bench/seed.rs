//! Many Ready subscriptions in a minute, where the API server would take half an hour: copies of one
//! that the operator has set up, written straight into etcd.

use std::ops::Range;
use std::sync::Arc;

use base64::prelude::*;
use keygate_e2e::until;
use keygate_snapshot::current::{Entry, Ledger};
use keygate_snapshot::{CONFIG_KEY, CONFIG_MAP, KeyDigest, Name, Part, Root, SubscriptionEntry};
use serde_json::{Value, json};

use crate::contestants::key;
use crate::installation::{Bench, SUBSCRIPTIONS};

const MAPS: &str = "/api/v1/namespaces/keygate-system/configmaps";
const MODEL: &str = "subscription-0";
/// The most that etcd takes in one transaction.
const AT_ONCE: usize = 128;

impl Bench<'_> {
    /// `subscription-0` has to be Ready.
    pub(crate) fn seed(&mut self, numbers: Range<usize>) {
        self.operator.process.stop();
        let get = |path: String| {
            let mut object = self.plane().get(&path).unwrap();
            object["metadata"].as_object_mut().unwrap().remove("resourceVersion");
            object
        };
        let subscription = get(format!("{SUBSCRIPTIONS}/{MODEL}"));
        let secret = get(format!("/api/v1/namespaces/default/secrets/{MODEL}-keys"));
        let uids = [&subscription, &secret].map(|own| own["metadata"]["uid"].as_str().unwrap());
        let copy = |text: &str, number: usize| -> Value {
            let text = text.replace(MODEL, &format!("subscription-{number}"));
            let renew = |text: String, uid: &&str| {
                text.replace(uid, &format!("{}{number:012}", &uid[..24]))
            };
            serde_json::from_str(&uids.iter().fold(text, renew)).unwrap()
        };
        self.publish_copies(numbers.clone());

        self.plane().kill_api_server();
        let [subscription, secret] = [&subscription, &secret].map(Value::to_string);
        for numbers in Vec::from_iter(numbers).chunks(AT_ONCE) {
            let version = self.store("secrets", numbers, |number| {
                let [primary, secondary] = [0, 1].map(|slot| BASE64_STANDARD.encode(key(2 * number + slot)));
                let mut copy = copy(&secret, number);
                copy["data"] = json!({"primaryKey": primary, "secondaryKey": secondary, "currentKey": primary});
                copy
            });
            self.store("keygate.dev/subscriptions", numbers, |number| {
                let mut copy = copy(&subscription, number);
                copy["status"]["secretVersion"] = version.clone();
                copy
            });
        }
        self.plane().start_api_server();
        self.come_to_rest();
        self.operator.restart();
        until("it has planned", || self.operator.metric("keygate_operator_subscriptions") > 0.0);
    }

    /// Returns the objects' `resourceVersion`.
    fn store(&self, resource: &str, numbers: &[usize], object: impl Fn(usize) -> Value) -> Value {
        let put = |object: Value| {
            let name = format!(
                "/registry/{resource}/default/{}",
                object["metadata"]["name"].as_str().unwrap()
            );
            let [key, value] = [name, object.to_string()].map(|own| BASE64_STANDARD.encode(own));
            json!({"requestPut": {"key": key, "value": value}})
        };
        let puts = Vec::from_iter(numbers.iter().copied().map(object).map(put));
        self.plane().etcd("kv/txn", json!({"success": puts}))["header"]["revision"].take()
    }

    /// Adds their entries to the snapshot, as the operator would have.
    fn publish_copies(&self, numbers: Range<usize>) {
        let text = |name: &str| {
            let map = self.plane().get(&format!("{MAPS}/{name}")).unwrap();
            map["data"][CONFIG_KEY].as_str().unwrap().to_owned()
        };
        let root = Root::parse(&text(CONFIG_MAP)).unwrap();
        let shards =
            root.shards.iter().map(|id| Part::parse_shard(*id, &text(&id.config_map())).unwrap());
        let parts = Vec::from_iter(shards.chain([root.inline]));
        let mut entries = Vec::from_iter(parts.iter().flat_map(Part::iter));
        let model = entries.iter().find_map(|entry| match entry {
            Entry::Subscription(own) if own.name.name() == MODEL => Some(own.clone()),
            _ => None,
        });
        entries.extend(numbers.map(|number| {
            Entry::Subscription(Arc::new(SubscriptionEntry {
                name: Name::new("default", &format!("subscription-{number}")),
                keys: [0, 1].map(|slot| Some(KeyDigest::of(key(2 * number + slot).as_bytes()))),
                ..SubscriptionEntry::clone(model.as_ref().unwrap())
            }))
        }));
        let ledger = Ledger::resume(root.revision + 1, entries);
        let publication = ledger.publication();
        for id in publication.shards.iter().filter(|id| !root.shards.contains(id)) {
            let map = json!({"metadata": {"name": id.config_map()}, "data": {CONFIG_KEY: ledger.shard(*id)}});
            self.plane().call("POST", MAPS, map).unwrap();
        }
        let patch = json!({"data": {CONFIG_KEY: publication.root}});
        self.plane().call("PATCH", &format!("{MAPS}/{CONFIG_MAP}"), patch).unwrap();
    }
}
