//! The API server refuses a CRD that is too large, or whose rules may cost too much.

use keygate_e2e::Run;
use keygate_e2e::world::SHARED;
use serde_json::{Value, json};

/// Whether the API server takes the CRD with `thirds` of its budget of 100 million added.
fn fits_with(mut definition: Value, thirds: usize) -> bool {
    definition["metadata"] = json!({"name": "pads.room.test"});
    definition["spec"]["group"] = json!("room.test");
    definition["spec"]["names"] = json!({"kind": "Pad", "plural": "pads"});
    // One rule may cost 10 million, so a third takes four. This one costs 2 for each item.
    let item = json!({"type": "integer", "x-kubernetes-validations": [{"rule": "self > 0"}]});
    for number in 0..4 * thirds {
        definition["spec"]["versions"][0]["schema"]["openAPIV3Schema"]["properties"]
            [format!("pad{number}")] =
            json!({"type": "array", "maxItems": 4_170_000, "items": item});
    }
    let created = SHARED.kubectl("create --dry-run=server -f -").feed(definition.to_string());
    assert!(
        created.code == 0 || created.err.contains("for entire OpenAPIv3 schema"),
        "{created:?}"
    );
    created.code == 0
}

#[test]
fn each_crd_leaves_a_third_of_the_cost_free_and_is_under_256_kib() {
    let empty = json!({
        "apiVersion": "apiextensions.k8s.io/v1", "kind": "CustomResourceDefinition",
        "spec": {"scope": "Namespaced", "versions": [
            {"name": "v1", "served": true, "storage": true, "schema": {"openAPIV3Schema": {"type": "object"}}},
        ]},
    });
    assert!(fits_with(empty.clone(), 2) && !fits_with(empty, 3), "the padding is not a third");
    for definition in keygate_crds::definitions() {
        let name = definition["metadata"]["name"].clone();
        assert!(definition.to_string().len() < 256 * 1024, "{name}");
        assert!(fits_with(definition, 1), "{name}");
    }
}
