//! Drives the planner, which does no I/O. Each task and revision is recorded as a line of text.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::Duration;

use jiff::Timestamp;
use k8s_openapi::ByteString;
use keygate_snapshot::current::Entry;
use keygate_snapshot::{EntryId, KeyDigest, Name, State, SubscriptionEntry};
use serde_json::{Value, from_value, json};

use crate::planner::{
    CallError, Change, Event, Kind, MANAGED_LABEL, ObjectId, Planner, SecretView, SecretWrite,
    Settings, Task, TaskId,
};

pub(super) const NOTHING: [&str; 0] = [];
pub(super) const DAY: f64 = 86_400.0;
pub(super) const S: &str = "Subscription a/s";

pub(super) struct Harness {
    pub planner: Planner,
    pub now: Timestamp,
    /// Whether changes are drafted. `enforces` says whether gateways then enforce the drafts.
    pub publishes: bool,
    pub enforces: bool,
    pub failing: HashMap<TaskId, CallError>,
    objects: BTreeMap<ObjectId, Value>,
    secrets: BTreeMap<Name, Value>,
    version: i64,
}

pub(super) fn name(text: &str) -> Name {
    from_value(json!(text)).unwrap()
}

/// Parses text like `Api a/x`.
pub(super) fn id(text: &str) -> ObjectId {
    let (kind, rest) = text.split_once(' ').unwrap();
    ObjectId { kind: Kind::ALL.into_iter().find(|k| k.as_str() == kind).unwrap(), name: name(rest) }
}

pub(super) fn data(entry: &str, text: &str) -> Value {
    json!({"data": {entry: ByteString(text.into())}})
}

fn planner() -> Planner {
    let settings = Settings::new("system".into(), [], Default::default()).unwrap();
    Planner::new(settings, Box::new(rand::random))
}

impl Harness {
    /// Starts with the Api `a/x` in the Product `a/p`.
    pub(super) fn new() -> Self {
        let mut harness = Self {
            planner: planner(),
            now: "2030-01-01T00:00:00Z".parse().unwrap(),
            publishes: true,
            enforces: true,
            failing: HashMap::new(),
            objects: BTreeMap::new(),
            secrets: BTreeMap::new(),
            version: 0,
        };
        harness.edit("Api a/x", json!({"path": "x", "serviceUrl": "http://backend"}));
        harness.edit("Product a/p", json!({"apis": [{"name": "x"}]})).run();
        harness
    }

    /// Like `new`, plus the Subscription `a/s` to the Product `a/p`.
    pub(super) fn subscribed(keys: Value) -> Self {
        let mut harness = Self::new();
        harness.subscribe(S, keys).run();
        harness
    }

    pub(super) fn subscribe(&mut self, object: &str, keys: Value) -> &mut Self {
        self.edit(object, json!({"scope": {"product": {"name": "p"}}, "keys": keys}))
    }

    /// Merges `spec` into an object, and creates the object if it is missing.
    pub(super) fn edit(&mut self, object: &str, spec: Value) -> &mut Self {
        let created = Timestamp::from_second(self.version).unwrap();
        let new =
            json!({"metadata": {"uid": created, "creationTimestamp": created, "generation": 0}});
        let found = self.objects.entry(id(object)).or_insert(new);
        let generation = found["metadata"]["generation"].as_i64().unwrap() + 1;
        json_patch::merge(found, &json!({"metadata": {"generation": generation}, "spec": spec}));
        self.deliver_object(id(object))
    }

    /// Deletes an object while the watch is down.
    pub(super) fn delete_unobserved(&mut self, object: &str) -> &mut Self {
        self.objects.remove(&id(object));
        self
    }

    pub(super) fn delete(&mut self, object: &str) -> &mut Self {
        self.delete_unobserved(object).deliver_object(id(object))
    }

    /// Merges `patch` into a Secret, or with `null` deletes it.
    pub(super) fn edit_secret(&mut self, secret: &str, patch: Value) -> &mut Self {
        let (secret, was_managed) = (name(secret), self.is_managed(&name(secret)));
        self.version += 1;
        let found = self.secrets.entry(secret.clone()).or_default();
        json_patch::merge(found, &patch);
        if found.is_null() {
            self.secrets.remove(&secret);
        } else {
            found["metadata"]["resourceVersion"] = json!(self.version.to_string());
        }
        let view = self.view(&secret).filter(|_| self.is_managed(&secret));
        if was_managed || view.is_some() {
            self.planner.observe(Change::ManagedSecret(secret.clone(), view));
        }
        if !self.is_managed(&secret) {
            self.planner
                .observe(Change::OtherSecret { name: secret, lacks_credential_label: false });
        }
        self
    }

    /// Replaces the planner with a new planner, which gets the last draft and every object.
    pub(super) fn restart(&mut self) -> &mut Self {
        let earlier = std::mem::replace(&mut self.planner, planner());
        for (ObjectId { kind, name }, object) in self.objects.clone() {
            self.planner.observe_as_standby(Change::resource(kind, name, from_value(object).ok()));
        }
        for secret in self.secrets.clone().into_keys() {
            if self.is_managed(&secret) {
                self.planner
                    .observe_as_standby(Change::ManagedSecret(secret.clone(), self.view(&secret)));
            }
        }
        self.planner.resume(earlier.ledger().revision(), earlier.ledger().entries().cloned());
        self
    }

    pub(super) fn plan(&mut self) {
        self.planner.plan(self.now);
    }

    /// Does all the work that is due, and returns a line for each step.
    pub(super) fn run(&mut self) -> Vec<String> {
        let mut done = Vec::new();
        while done.len() < 100 {
            let revision = self.planner.ledger().revision();
            if self.enforces {
                self.planner.observe_gateways(Some(revision));
            }
            self.plan();
            if let Some((id, task)) = self.planner.next_task(false) {
                done.push(self.perform(id, task));
            } else if self.publishes && self.planner.ledger().waiting_changes() > 0 {
                self.planner.draft(revision + 1, usize::MAX);
                done.push("publish".into());
            } else {
                return done;
            }
        }
        panic!("it does not come to rest: {done:?}")
    }

    /// Advances the clock, and runs the planner at each alarm. Each line starts with the elapsed
    /// time.
    pub(super) fn wait(&mut self, seconds: f64) -> Vec<String> {
        let (start, end) = (self.now, self.now + Duration::from_secs_f64(seconds));
        let mut done = Vec::new();
        while let Some(alarm) = self.planner.next_alarm().filter(|alarm| *alarm <= end) {
            assert!(alarm > self.now, "an alarm that has passed would keep the operator busy");
            self.now = alarm;
            let after = alarm.duration_since(start);
            done.extend(self.run().into_iter().map(|line| format!("{after:#}: {line}")));
        }
        self.now = end;
        done
    }

    pub(super) fn status(&self, object: &str) -> &Value {
        &self.objects[&id(object)]["status"]
    }

    pub(super) fn message(&self, object: &str) -> &str {
        self.status(object)["conditions"][0]["message"].as_str().unwrap()
    }

    pub(super) fn secret(&self, secret: &str) -> &Value {
        self.secrets.get(&name(secret)).unwrap_or(&Value::Null)
    }

    /// The primary, secondary and current keys.
    pub(super) fn keys(&self, secret: &str) -> [String; 3] {
        ["primaryKey", "secondaryKey", "currentKey"].map(|entry| {
            let bytes: ByteString = from_value(self.secret(secret)["data"][entry].clone()).unwrap();
            String::from_utf8(bytes.0).unwrap()
        })
    }

    pub(super) fn entry(&self, subscription: &str) -> Option<Arc<SubscriptionEntry>> {
        match self.planner.ledger().get(&EntryId::Subscription(id(subscription).name))? {
            Entry::Subscription(entry) => Some(entry.clone()),
            _ => None,
        }
    }

    pub(super) fn admits(&self, subscription: &str, key: &str) -> bool {
        let digest = Some(KeyDigest::of(key.as_bytes()));
        self.entry(subscription)
            .is_some_and(|e| e.state == State::Active && e.keys.contains(&digest))
    }

    /// Runs a task and returns its line. Each Event follows a `+`, or a `!` if the Event is a
    /// warning.
    pub(super) fn perform(&mut self, id: TaskId, task: Task) -> String {
        let with_events = |what: String, events: &[Event]| {
            let note = |e: &Event| format!(" {}{}", if e.warning { '!' } else { '+' }, e.reason);
            what + &events.iter().map(note).collect::<String>()
        };
        if let Some(error) = self.failing.get(&id) {
            self.planner.finish(id, Err(error.clone()), self.now);
            return "fail".into();
        }
        let fetched = if let Task::FetchSecret(secret) = &task { self.view(secret) } else { None };
        self.planner.finish(id, Ok(fetched), self.now);
        match task {
            Task::FetchSecret(secret) => format!("read {secret}"),
            Task::WriteSecret { name, write, events, .. } => {
                let (verb, version, patch) = match write {
                    SecretWrite::Create(secret) => ("create", Value::Null, json!(secret)),
                    SecretWrite::Patch(p) => ("patch", p["metadata"]["resourceVersion"].clone(), p),
                    SecretWrite::Delete { version } => ("delete", json!(version), Value::Null),
                };
                assert_eq!(version, self.secret(name.as_str())["metadata"]["resourceVersion"]);
                let [namespace, own] = ["namespace", "name"].map(|field| &patch["metadata"][field]);
                assert!(patch.is_null() || namespace == name.namespace() && own == name.name());
                self.edit_secret(name.as_str(), patch);
                with_events(format!("{verb} {name}"), &events)
            }
            Task::WriteStatus { object_ref, version, status, events } => {
                let object = self.objects.get_mut(&object_ref.id).unwrap();
                assert_eq!(object["metadata"]["resourceVersion"], *version);
                object["status"] = json!(status);
                let reason = object["status"]["conditions"][0]["reason"].as_str().unwrap();
                let what = format!("{} is {reason}", object_ref.id.name);
                self.deliver_object(object_ref.id);
                with_events(what, &events)
            }
        }
    }

    fn deliver_object(&mut self, id: ObjectId) -> &mut Self {
        self.version += 1;
        let object = self.objects.get_mut(&id).map(|object| {
            object["metadata"]["resourceVersion"] = json!(self.version.to_string());
            from_value(object.clone()).unwrap()
        });
        self.planner.observe(Change::resource(id.kind, id.name, object));
        self
    }

    fn is_managed(&self, secret: &Name) -> bool {
        self.secret(secret.as_str())["metadata"]["labels"].get(MANAGED_LABEL).is_some()
    }

    fn view(&self, secret: &Name) -> Option<Box<SecretView>> {
        Some(SecretView::read(secret, from_value(self.secrets.get(secret)?.clone()).unwrap()))
    }
}
