use http::HeaderValue;
use http::header::CONTENT_TYPE;
use keygate_core::FieldError;
use keygate_core::schema::{is_default, rule};
use keygate_expression::{MAX_LENGTH, Section};
use schemars::JsonSchema;
use serde::de::IgnoredAny;
use serde::{Deserialize, Serialize};

use crate::body_source::BodySource;
use crate::context::{CompileContext, Needs};
use crate::state::CallState;
use crate::step::{Action, Policy, Step};
use crate::stop::Stop;

const ONE_BODY: &str = "give exactly one of body and bodyExpression";

/// Replaces the body: the request's in inbound, and otherwise the response's.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[schemars(extend("x-kubernetes-validations" = rule(
    "has(self.body) != has(self.bodyExpression)",
    ONE_BODY,
)))]
#[non_exhaustive]
pub struct SetBody {
    /// The body, as it is.
    #[serde(default, skip_serializing_if = "is_default")]
    #[schemars(length(max = 65536))]
    pub body: Option<String>,
    /// The body, in CEL. A map or a list is sent as JSON.
    #[serde(default, skip_serializing_if = "is_default")]
    #[schemars(length(min = 1, max = MAX_LENGTH))]
    pub body_expression: Option<String>,
}

struct SetBodyStep {
    source: BodySource,
    is_json_literal: bool,
}

impl Policy for SetBody {
    fn compile(&self, context: &mut CompileContext) -> Result<Action, FieldError> {
        let Self { body, body_expression } = self;
        FieldError::unless(body.is_some() != body_expression.is_some(), "body", ONE_BODY)?;
        context.need(Needs::REPLACES_RESPONSE, context.section == Section::Outbound);
        context.item.uses_body |= context.section != Section::OnError;
        let is_json = |body: &String| serde_json::from_str::<IgnoredAny>(body).is_ok();
        let source = BodySource::compile(body, body_expression, context)?;
        Ok(SetBodyStep { source, is_json_literal: body.as_ref().is_some_and(is_json) }.into())
    }
}

impl SetBodyStep {
    /// A literal keeps the message's type, unless that type is plainly wrong for it. An expression's
    /// value never does, since it may hold a caller's text, which must not be read as HTML.
    fn fits(&self, content_type: &HeaderValue) -> bool {
        let content_type = String::from_utf8_lossy(content_type.as_bytes()).to_ascii_lowercase();
        let (media_type, parameters) = content_type.split_once(';').unwrap_or((&content_type, ""));
        let is_utf8 = !parameters.contains("charset") || parameters.contains("utf-8");
        let is_textual = match media_type.trim_end() {
            json if json.ends_with("json") => self.is_json_literal,
            other => {
                other.starts_with("text/")
                    || other.ends_with("xml")
                    || other.ends_with("urlencoded")
            }
        };
        matches!(self.source, BodySource::Literal(_)) && is_textual && is_utf8
    }
}

impl Step for SetBodyStep {
    fn run(&self, call: &mut CallState) -> Result<(), Stop> {
        if call.message().is_tunnel {
            return Err(Stop::Failed("gRPC and WebSocket messages cannot be replaced".into()));
        }
        let (body, content_type) = self.source.render(call)?;
        if let Some(response) = call.response.as_mut().filter(|response| response.status == 206) {
            response.status = http::StatusCode::OK;
        }
        let message = call.message();
        let keeps_type = message.has_policy_header(&CONTENT_TYPE)
            || message.headers.get(CONTENT_TYPE).is_some_and(|present| self.fits(present));
        match (keeps_type, body.is_empty()) {
            (true, _) => {}
            (false, true) => drop(message.headers.remove(CONTENT_TYPE)),
            (false, false) => drop(message.headers.insert(CONTENT_TYPE, content_type)),
        }
        message.set_body(body);
        Ok(())
    }
}
