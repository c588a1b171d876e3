//! An item in a list of policies: `{when: CONDITION, POLICY: FIELDS}`.

use std::borrow::Cow;
use std::fmt;
use std::marker::PhantomData;

use keygate_core::schema::rules;
use keygate_expression::MAX_LENGTH;
use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::de::value::MapAccessDeserializer;
use serde::de::{self, DeserializeSeed, IntoDeserializer, MapAccess};
use serde::{Deserialize, Serialize};
use serde_json::{Map, json};

pub(crate) const NOT_FOR_CORS: &str = "remove when: cors applies before any policy runs";
const ONE_POLICY: &str = "give exactly one policy in each item";

#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Item<P> {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub when: Option<String>,
    #[serde(flatten)]
    pub policy: P,
}

impl<P> From<P> for Item<P> {
    fn from(policy: P) -> Self {
        Self { when: None, policy }
    }
}

/// A derived implementation would buffer the policy, and so hide a field that this release does not know.
impl<'de, P: Deserialize<'de>> Deserialize<'de> for Item<P> {
    fn deserialize<D: de::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_map(Visitor(PhantomData))
    }
}

struct Visitor<P>(PhantomData<P>);

impl<'de, P: Deserialize<'de>> de::Visitor<'de> for Visitor<P> {
    type Value = Item<P>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a mapping with one policy")
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Item<P>, A::Error> {
        let (mut when, mut policy) = (None, None);
        while let Some(key) = map.next_key::<String>()? {
            if key == "when" {
                when = map.next_value()?;
            } else if policy.is_none() {
                let entry = Entry { key: Some(key), map: &mut map };
                policy = Some(P::deserialize(MapAccessDeserializer::new(entry))?);
            } else {
                return Err(de::Error::custom(ONE_POLICY));
            }
        }
        Ok(Item { when, policy: policy.ok_or_else(|| de::Error::custom(ONE_POLICY))? })
    }
}

/// The entry of `map` whose key has just been read, as a map of its own.
struct Entry<'a, A> {
    key: Option<String>,
    map: &'a mut A,
}

impl<'de, A: MapAccess<'de>> MapAccess<'de> for Entry<'_, A> {
    type Error = A::Error;

    fn next_key_seed<K: DeserializeSeed<'de>>(
        &mut self,
        seed: K,
    ) -> Result<Option<K::Value>, A::Error> {
        self.key.take().map(|key| seed.deserialize(key.into_deserializer())).transpose()
    }

    fn next_value_seed<V: DeserializeSeed<'de>>(&mut self, seed: V) -> Result<V::Value, A::Error> {
        self.map.next_value_seed(seed)
    }
}

impl<P: JsonSchema> JsonSchema for Item<P> {
    fn schema_name() -> Cow<'static, str> {
        format!("{}Item", P::schema_name()).into()
    }

    fn json_schema(generator: &mut SchemaGenerator) -> Schema {
        let (policies, mut fields) = (P::json_schema(generator).to_value(), Map::new());
        for policy in policies["oneOf"].as_array().into_iter().flatten() {
            fields.extend(policy["properties"].as_object().cloned().unwrap_or_default());
        }
        let present: Vec<_> =
            fields.keys().map(|kind| format!("(has(self.{kind}) ? 1 : 0)")).collect();
        let only_one = format!("{} == 1", present.join(" + "));
        let mut checks = vec![(only_one.as_str(), ONE_POLICY)];
        if fields.contains_key("cors") {
            checks.push(("!(has(self.when) && has(self.cors))", NOT_FOR_CORS));
        }
        let when = json!({
            "type": "string", "minLength": 1, "maxLength": MAX_LENGTH,
            "description": "A condition in CEL, such as header(\"X-Canary\") == \"1\". The policy runs only if it holds.",
        });
        fields.insert("when".into(), when);
        json_schema!({
            "type": "object", "properties": fields, "minProperties": 1,
            "x-kubernetes-validations": rules(&checks),
        })
    }
}
