//! The CRDs: the derived schemas, adjusted for how Kubernetes and GitOps tools treat them.

use keygate_snapshot::current::{Inbound, Outbound};
use keygate_snapshot::schema::rules;
use kube::CustomResourceExt;
use kube::core::schema::StructuralSchemaRewriter;
use schemars::generate::SchemaSettings;
use serde_json::{Map, Value, json};

use crate::Subscription;
use crate::history::{CHANGES_KEPT, Entry, KEYS_KEPT};
use crate::v1alpha1::{Api, ApiDocument, Approval, Product};

/// The CustomResourceDefinitions, as JSON.
pub fn definitions() -> Vec<Value> {
    [Api::crd(), Product::crd(), Subscription::crd(), Approval::crd(), ApiDocument::crd()]
        .into_iter()
        .map(|definition| {
            let mut definition = json!(definition);
            let is_product = definition["spec"]["names"]["kind"] == "Product";
            let is_subscription = definition["spec"]["names"]["kind"] == "Subscription";
            let schema = &mut definition["spec"]["versions"][0]["schema"]["openAPIV3Schema"];
            if is_subscription {
                schema["properties"]["status"]["properties"]["history"] = history_schema();
            }
            adjust(schema, false);
            // Without this, Flux and Helm take an object with no status as ready.
            schema["properties"]["status"]["default"] = json!({"observedGeneration": -1});
            if let Some(policies) = schema.pointer_mut("/properties/spec/properties/policies") {
                require_distinct_limits(policies);
                if is_product {
                    let lists = &mut policies["properties"];
                    refuse_kinds(&mut lists["inbound"], Inbound::kinds_only_on_an_api());
                    refuse_kinds(&mut lists["outbound"], Outbound::kinds_only_on_an_api());
                }
            }
            definition
        })
        .collect()
}

/// `SubscriptionStatus` was released without this field, and so cannot have it.
fn history_schema() -> Value {
    let settings = SchemaSettings::openapi3().with(|own| own.inline_subschemas = true);
    let generator = settings.with_transform(StructuralSchemaRewriter).into_generator();
    let mut items = generator.into_root_schema_for::<Entry>();
    ["$schema", "title"].into_iter().for_each(|keyword| drop(items.remove(keyword)));
    json!({
        "description": "The last 50 changes and the last 32 replaced keys, oldest first.",
        "type": "array",
        "maxItems": CHANGES_KEPT + KEYS_KEPT,
        "items": items,
    })
}

fn adjust(schema: &mut Value, in_list: bool) {
    let Value::Object(node) = schema else { return };
    // A field that is not nullable takes `field:` with no value as absent.
    node.remove("nullable");
    if let Some(Value::Array(values)) = node.get_mut("enum") {
        values.retain(|value| !value.is_null());
    }
    // Argo CD shows a default that was filled in inside a list as drift.
    if in_list || node.get("default") == Some(&json!("")) {
        node.remove("default");
    }
    // Exactly one property, with a plainer message than `oneOf` gives.
    if node.remove("oneOf").is_some() {
        node.extend([("minProperties".into(), json!(1)), ("maxProperties".into(), json!(1))]);
    }
    if node.get("type") == Some(&json!("integer")) {
        node.insert("format".into(), json!("int64"));
        whole_bounds(node);
    }
    if let Some(Value::String(description)) = node.get_mut("description") {
        *description = description.replace('\n', " ");
    }
    if let Some(Value::Object(properties)) = node.get_mut("properties") {
        properties.values_mut().for_each(|property| adjust(property, in_list));
    }
    if let Some(items) = node.get_mut("items") {
        adjust(items, true);
    }
}

fn whole_bounds(node: &mut Map<String, Value>) {
    for bound in ["minimum", "maximum"] {
        if let Some(value) = node.get(bound).and_then(Value::as_f64) {
            node.insert(bound.into(), json!(value as i64));
        }
    }
}

/// These rules are quadratic, so the API server's cost limit allows them only outside the list of
/// operations. There the operator reports a repeated name.
fn require_distinct_limits(policies: &mut Value) {
    let rule = |kind: &str| {
        let name = |p: &str| format!("(has({p}.{kind}.name) ? {p}.{kind}.name : '')");
        let same = format!("has(q.{kind}) && {} == {}", name("p"), name("q"));
        format!("self.all(p, !has(p.{kind}) || self.exists_one(q, {same}))")
    };
    policies["properties"]["inbound"]["x-kubernetes-validations"] = rules(&[
        (&rule("rateLimit"), "give each rateLimit its own name"),
        (&rule("quota"), "give each quota its own name"),
    ]);
}

fn refuse_kinds(list: &mut Value, kinds: impl Iterator<Item = &'static str>) {
    // The chart's checks.yaml finds these rules by their message, and applies them to the global policies.
    let rule = |kind| {
        let message = format!("move {kind} to an Api or an operation");
        json!({"rule": format!("!has(self.{kind})"), "message": message})
    };
    if let Some(rules) = list["items"]["x-kubernetes-validations"].as_array_mut() {
        rules.extend(kinds.map(rule));
    }
}
