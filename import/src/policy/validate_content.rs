//! `validate-content`.

use serde_json::Value;

use super::content_rule::{Content, ContentRule};
use super::step::{Action, Stage, refusal};
use super::translation::{PolicyResult, Translation, policy_error};
use crate::csharp::CallField;
use crate::export::Fields;
use crate::finding::code_span;
use crate::xml::Element;

const ACTIONS: [&str; 3] = ["ignore", "detect", "prevent"];
const PREVENT: Option<usize> = Some(2);

impl Translation<'_> {
    pub(super) fn validate_content(&mut self, policy: &Element) -> PolicyResult {
        let actions = ["unspecified-content-type-action", "size-exceeded-action"];
        self.allow_only(
            policy,
            &[&actions[..], &["max-size", "errors-variable-name"]].concat(),
            &["content"],
        );
        let refuses_other_types = self.choice(policy, actions[0], &ACTIONS)? == PREVENT;
        let refuses_large = self.choice(policy, actions[1], &ACTIONS)? == PREVENT;
        let mut contents = Vec::new();
        for content in policy.named("content") {
            contents.extend(self.content(content)?);
        }
        let writes = self.unreadable_variables(policy, &["errors-variable-name"])?;
        let needs_operation = refuses_other_types || contents.iter().any(|content| content.refuses);
        if self.stage != Stage::Inbound || self.context.is_in_product {
            if needs_operation || refuses_large && self.stage != Stage::Inbound {
                let reason =
                    "refuses a response, or is in a product and needs the operation's definition";
                return Err(policy_error(
                    policy,
                    reason,
                    "Write a `validateJson` in each operation.",
                ));
            }
            self.note("What `validate-content` only detects is left out.");
            contents.clear();
        }
        if let Some(most) = self.number(policy, "max-size")?.filter(|_| refuses_large) {
            self.note("To measure a body that is compressed or has no `Content-Length`, keygate needs it to be UTF-8.");
            let size = r#"hasHeader("Content-Length") && !hasHeader("Content-Encoding") ? int(header("Content-Length")) : size(bytes(request.body))"#;
            self.reads.push(CallField::Body);
            let message = format!("Request's body exceeds the configured limit of {most} bytes.");
            self.push_policy_if(
                format!("({size}) > {most}"),
                "returnResponse",
                refusal(400, &message),
            )?;
        }
        if !contents.is_empty() {
            self.note("A body that fails its schema gets keygate's message. Formats such as `date-time` follow their RFCs.");
        }
        self.reads.extend([CallField::Body, CallField::Header("content-type".into())]);
        self.push(Action::Validate(ContentRule { refuses_other_types, contents }), writes)
    }

    /// `None` if it refuses nothing, and cannot be logged.
    fn content(&mut self, content: &Element) -> PolicyResult<Option<Content>> {
        let action = self.choice(content, "action", &ACTIONS)?;
        let (refuses, format) =
            (action != Some(1), self.required_attribute(content, "validate-as")?);
        if action == Some(0) || !refuses && !format.eq_ignore_ascii_case("json") {
            return Ok(None);
        }
        let flags = ["allow-additional-properties", "case-insensitive-property-names"];
        self.allow_only(
            content,
            &[&["type", "validate-as", "action", "schema-id", "schema-ref"][..], &flags].concat(),
            &[],
        );
        if !format.eq_ignore_ascii_case("json") {
            return Err(policy_error(
                content,
                &format!("is validated as {}", code_span(&format)),
                "Have the backend check this.",
            ));
        }
        self.refuse_flag(content, flags[1], true, "Have the backend check this.")?;
        let schema = match self.constant_attribute(content, "schema-id")? {
            Some(id) => Some(self.named_schema(content, &id)?),
            None => None,
        };
        let media_type = self.constant_attribute(content, "type")?.filter(|own| !own.is_empty());
        Ok(Some(Content {
            media_type: media_type.map(|own| own.to_lowercase()),
            refuses,
            schema,
            allows_other_properties: self.flag(content, flags[0])?,
        }))
    }

    fn named_schema(&mut self, content: &Element, id: &str) -> PolicyResult<Value> {
        let resource = self
            .resources
            .export
            .schemas
            .get(&id.to_lowercase())
            .filter(|own| own.errors_in(&["document", "value"]).is_empty());
        let read = |field| match resource?.field(field) {
            Value::String(text) => serde_json::from_str(text).ok().filter(Value::is_object),
            other => Some(other.clone()).filter(Value::is_object),
        };
        let missing = format!("names the schema {}, which is not in the export", code_span(id));
        let whole = read("document").or_else(|| read("value"));
        let mut schema =
            whole.ok_or_else(|| policy_error(content, &missing, "Add it, and import again."))?;
        if let Some(reference) = self.constant_attribute(content, "schema-ref")? {
            let is_kept = |keyword: &str| matches!(keyword, "definitions" | "$defs" | "components");
            schema
                .as_object_mut()
                .into_iter()
                .for_each(|all| all.retain(|keyword, _| is_kept(keyword)));
            schema["$ref"] = reference.into();
        }
        Ok(schema)
    }
}
