//! The access decision alone, on snapshots that are written as literal JSON.

use std::sync::Arc;

use keygate_snapshot::{Credential, Denial, KeyDigest, Name, Root, Snapshot, State};
use serde_json::{Value, json};

const EXPIRY: i64 = 1_000;

/// The Api `shop/a`, with `fields` set. Each subscription's key is its own name.
fn snapshot(fields: Value) -> Snapshot {
    let mut api = json!({"name": "shop/a", "path": "a", "serviceUrl": "http://a", "timeout": "1s", "subscriptionRequired": true});
    api.as_object_mut().unwrap().extend(fields.as_object().cloned().unwrap());
    let mut entries = vec![
        json!({"api": api}),
        json!({"product": {"name": "shop/broken", "apis": ["shop/a"], "broken": true}}),
        json!({"product": {"name": "shop/elsewhere", "apis": []}}),
        json!({"product": {"name": "shop/free", "apis": ["shop/a"]}}),
        json!({"product": {"name": "shop/gold", "apis": ["shop/a"]}}),
    ];
    let mut subscribe = |name: &str, scope: Value, state: State| {
        let keys = [None, Some(KeyDigest::of(name.as_bytes()))];
        entries.push(json!({"subscription": {"name": format!("team/{name}"), "scope": scope, "state": state, "keys": keys, "start": 0, "expiresAt": EXPIRY}}));
    };
    for product in ["broken", "elsewhere", "gold"] {
        subscribe(product, json!({"product": format!("shop/{product}")}), State::Active);
    }
    for api in ["a", "b"] {
        subscribe(api, json!({"api": format!("shop/{api}")}), State::Active);
    }
    for state in State::ALL {
        subscribe(&state.to_string(), json!("allApis"), state);
    }
    let root = json!({"format": 1, "revision": 1, "shards": [], "entries": entries});
    Snapshot::new(1, vec![Arc::new(Root::parse(&root.to_string()).unwrap().inline)], None)
}

fn key(name: &str) -> Credential {
    Credential::Key(KeyDigest::of(name.as_bytes()))
}

/// "SUBSCRIPTION in PRODUCT" for a call that is admitted, or else its status and reason.
fn decide(snapshot: &Snapshot, credential: Credential, now: i64) -> String {
    let api = snapshot.catalog().api(&Name::new("shop", "a")).unwrap();
    match snapshot.decide(api, credential, now).outcome {
        Ok(context) => format!(
            "{} in {}",
            context.holder.map_or("nobody", |holder| holder.subscription.name.name()),
            context.product.map_or("none", |product| product.entry.name.name()),
        ),
        Err(denial) => format!("{} {}", denial.status(), denial.reason()),
    }
}

#[test]
fn a_key_decides_the_call_even_where_none_is_needed() {
    let open = [json!({"subscriptionRequired": false}), json!({"openProduct": "shop/free"})];
    for snapshot in [json!({})].into_iter().chain(open).map(snapshot) {
        for (name, outcome) in [
            ("a", "a in none"),
            ("gold", "gold in gold"),
            ("Active", "Active in none"),
            ("broken", "503 broken_product"),
            ("b", "401 out_of_scope"),
            ("elsewhere", "401 out_of_scope"),
            ("a-guess", "401 unknown_key"),
            ("Submitted", "401 submitted"),
            ("Suspended", "401 suspended"),
            ("Rejected", "401 rejected"),
            ("Cancelled", "401 cancelled"),
            ("Expired", "401 expired"),
        ] {
            assert_eq!(decide(&snapshot, key(name), 0), outcome, "{name}");
        }
        assert_eq!(decide(&snapshot, Credential::Malformed, 0), "401 malformed_key");
    }
}

#[test]
fn a_call_with_no_key_takes_the_open_product_before_the_api() {
    for (is_required, open_product, outcome) in [
        (true, None, "401 missing_key"),
        (false, None, "nobody in none"),
        (true, Some("shop/free"), "nobody in free"),
        (false, Some("shop/free"), "nobody in free"),
        (false, Some("shop/broken"), "503 broken_product"),
        (false, Some("shop/elsewhere"), "401 missing_key"),
    ] {
        let fields = json!({"subscriptionRequired": is_required, "openProduct": open_product});
        assert_eq!(decide(&snapshot(fields), Credential::Absent, 0), outcome, "{open_product:?}");
    }
}

#[test]
fn an_ignored_key_counts_as_no_key_and_grants_no_access() {
    let open = snapshot(json!({"onInvalidKey": "Ignore", "openProduct": "shop/free"}));
    let closed = snapshot(json!({"onInvalidKey": "Ignore"}));
    let keys = ["a-guess", "b", "Suspended"].map(key);
    for credential in keys.into_iter().chain([Credential::Absent, Credential::Malformed]) {
        assert_eq!(decide(&open, credential, 0), "nobody in free");
        assert!(decide(&closed, credential, 0).starts_with("401 "));
    }
    assert_eq!(decide(&open, key("gold"), 0), "gold in gold");
    assert_eq!(decide(&open, key("broken"), 0), "503 broken_product");
}

#[test]
fn a_key_ends_at_the_millisecond_of_its_expiry() {
    let at = |now| decide(&snapshot(json!({})), key("gold"), now);
    assert_eq!([EXPIRY - 1, EXPIRY].map(at), ["gold in gold", "401 expired"]);
}

#[test]
fn a_call_that_finds_no_working_route_has_its_own_status() {
    let denials = [Denial::BadPath, Denial::NoApi, Denial::NoOperation, Denial::BrokenApi];
    assert_eq!(
        denials.map(|denial| (denial.status(), denial.reason())),
        [(400, "bad_path"), (404, "no_api"), (404, "no_operation"), (503, "broken_api")]
    );
}
