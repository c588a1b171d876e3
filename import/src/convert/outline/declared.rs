//! An OpenAPI document for an API whose export has only operation resources, as ARM templates do.

use serde_json::{Map, Value, json};

use crate::export::{Api, Fields, Resource};
use crate::markers::UNRESOLVED_START;

const METHODS: [&str; 8] = ["get", "put", "post", "delete", "options", "head", "patch", "trace"];

/// An object with those of `fields` that have a value.
fn object<'a>(fields: impl IntoIterator<Item = (&'a str, Value)>) -> Value {
    let is_set = |value: &Value| ![json!(null), json!(""), json!([]), json!({})].contains(value);
    let is_known =
        |value: &Value| !value.as_str().is_some_and(|text| text.contains(UNRESOLVED_START));
    fields.into_iter().filter(|(_, value)| is_set(value) && is_known(value)).collect()
}

/// The schemas of the API, by name, and the `$ref` that leads to each kind.
struct Schemas(Value);

impl Schemas {
    fn of(api: &Api) -> Self {
        let mut all = Map::new();
        for document in &api.schemas {
            let within = serde_json::from_str(document.text("value")).unwrap_or(Value::Null);
            for own in [document, &within] {
                let named =
                    own.entries("definitions").chain(own.field("components").entries("schemas"));
                all.extend(named.map(|(name, schema)| (name.clone(), schema.clone())));
            }
        }
        let text = Value::from(all)
            .to_string()
            .replace(r##""#/definitions/"##, r##""#/components/schemas/"##);
        Self(serde_json::from_str(&text).unwrap_or_default())
    }

    fn reference(&self, to: &Value) -> Value {
        let name = to.text("typeName");
        let pointer =
            format!("#/components/schemas/{}", name.replace('~', "~0").replace('/', "~1"));
        self.0.get(name).map_or(Value::Null, |_| json!({"$ref": pointer}))
    }

    fn content(&self, message: &Value) -> Value {
        let one = |own: &Value| {
            let examples = own.entries("examples").map(|(_, example)| example.field("value"));
            let example =
                [own.field("sample")].into_iter().chain(examples).find(|value| !value.is_null());
            let parsed =
                example.and_then(Value::as_str).and_then(|text| serde_json::from_str(text).ok());
            let example = parsed.or(example.cloned()).unwrap_or_default();
            (
                own.text("contentType").to_owned(),
                object([("schema", self.reference(own)), ("example", example)]),
            )
        };
        message.items("representations").iter().map(one).collect()
    }

    fn operation(&self, resource: &Resource) -> Value {
        let (request, path) = (
            resource.field("request"),
            resource.text("urlTemplate").split('?').next().unwrap_or_default(),
        );
        let in_template = resource.items("templateParameters").iter().map(|own| {
            let is_in_path = path.replace("{*", "{").contains(&format!("{{{}}}", own.text("name")));
            parameter(own, if is_in_path { "path" } else { "query" }, true)
        });
        let listed = |field, place| {
            request
                .items(field)
                .iter()
                .map(move |own| parameter(own, place, own.flag("required") == Some(true)))
        };
        let response = |own: &Value| {
            let mut response = object([("content", self.content(own))]);
            response["description"] = own.text("description").replace(UNRESOLVED_START, "").into();
            (
                own.number("statusCode").map_or("default".into(), |status| status.to_string()),
                response,
            )
        };
        object([
            ("operationId", resource.id.clone().into()),
            ("summary", resource.prose("displayName", 512).into()),
            ("description", resource.prose("description", 16_384).into()),
            (
                "parameters",
                in_template
                    .chain(listed("queryParameters", "query"))
                    .chain(listed("headers", "header"))
                    .collect(),
            ),
            ("requestBody", object([("content", self.content(request))])),
            (
                "responses",
                resource.items("responses").iter().map(response).collect::<Map<_, _>>().into(),
            ),
        ])
    }
}

fn parameter(own: &Value, place: &str, is_required: bool) -> Value {
    let kind = ["number", "integer", "boolean", "array"]
        .into_iter()
        .find(|kind| own.text("type").eq_ignore_ascii_case(kind));
    let schema = [
        ("type", kind.unwrap_or("string").into()),
        ("enum", own.field("values").clone()),
        ("default", own.field("defaultValue").clone()),
    ];
    object([
        ("name", own.field("name").clone()),
        ("in", place.into()),
        ("description", own.field("description").clone()),
        ("required", is_required.into()),
        ("schema", object(schema)),
    ])
}

/// `None` if the API declares no operation.
pub(super) fn document(api: &Api) -> Option<String> {
    let (schemas, mut root) = (Schemas::of(api), json!({"openapi": "3.0.1"}));
    for resource in api.operations.values().filter(|own| own.errors_in(&["urlTemplate"]).is_empty())
    {
        let Some(method) =
            METHODS.into_iter().find(|own| own.eq_ignore_ascii_case(resource.text("method")))
        else {
            continue;
        };
        let template =
            format!("/{}", resource.text("urlTemplate").trim_start_matches('/')).replace("{*", "{");
        let path = template.split('?').next().unwrap_or_default();
        // OpenAPI cannot tell operations apart by their query, and Azure's extension can.
        let (list, key) = if root["paths"][path][method].is_null() {
            ("paths", path)
        } else {
            ("x-ms-paths", &*template)
        };
        root[list][key][method] = schemas.operation(resource);
    }
    let title = Some(api.resource.prose("displayName", 512))
        .filter(|own| !own.is_empty())
        .unwrap_or(api.resource.id.clone());
    let version = Some(api.resource.prose("apiVersion", 100))
        .filter(|own| !own.is_empty())
        .unwrap_or("1.0".into());
    root["info"] = object([
        ("title", title.into()),
        ("version", version.into()),
        ("description", api.resource.prose("description", 16_384).into()),
    ]);
    root["components"] = json!({"schemas": schemas.0});
    root["paths"].is_object().then(|| format!("{root:#}"))
}
