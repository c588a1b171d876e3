use std::collections::BTreeMap;

use http::header::CONTENT_TYPE;
use http::{HeaderMap, HeaderName, Response, StatusCode};
use keygate_core::FieldError;
use keygate_core::header::{header_value, settable};
use keygate_core::schema::{self, is_default, rule};
use keygate_expression::{EvaluationError, Expression, Kind, MAX_LENGTH, Section, Value};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::body_source::BodySource;
use crate::context::{CompileContext, Needs};
use crate::message::status_has_no_body;
use crate::state::CallState;
use crate::step::{Action, Policy, Step};
use crate::stop::{Stop, response_status};

const ONE_BODY: &str = "give body or bodyExpression, and not both";

/// Gives the whole response. No later policy runs. In inbound, no backend is called.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[schemars(extend("x-kubernetes-validations" = rule(
    "!(has(self.body) && has(self.bodyExpression))",
    ONE_BODY,
)))]
#[non_exhaustive]
pub struct ReturnResponse {
    /// Default: 200.
    #[serde(default, skip_serializing_if = "is_default")]
    #[schemars(range(min = 200, max = 599))]
    pub status: Option<u16>,
    /// In place of status: the same in CEL, such as response.status.
    #[serde(default, skip_serializing_if = "is_default")]
    #[schemars(length(min = 1, max = MAX_LENGTH))]
    pub status_expression: Option<String>,
    /// Each header's name and value. A body is text/plain unless Content-Type is among them.
    #[serde(default, skip_serializing_if = "is_default")]
    #[schemars(extend("maxProperties" = 32, "additionalProperties" = {
        "type": "string", "maxLength": 8192, "pattern": schema::HEADER_TEXT,
    }))]
    pub headers: BTreeMap<String, String>,
    /// Further headers, each with its value in CEL.
    #[serde(default, skip_serializing_if = "is_default")]
    #[schemars(extend("maxProperties" = 32, "additionalProperties" = {
        "type": "string", "minLength": 1, "maxLength": MAX_LENGTH,
    }))]
    pub header_expressions: BTreeMap<String, String>,
    /// The body, as it is.
    #[serde(default, skip_serializing_if = "is_default")]
    #[schemars(length(max = 65536))]
    pub body: Option<String>,
    /// The body, in CEL. A map or a list is sent as JSON.
    #[serde(default, skip_serializing_if = "is_default")]
    #[schemars(length(min = 1, max = MAX_LENGTH))]
    pub body_expression: Option<String>,
}

struct ReturnResponseStep {
    status: StatusCode,
    computed_status: Option<Expression>,
    headers: HeaderMap,
    computed: Vec<(HeaderName, Expression)>,
    body: BodySource,
}

impl Policy for ReturnResponse {
    const EXPLAINED_FIELDS: &[&str] = &["status"];

    fn compile(&self, context: &mut CompileContext) -> Result<Action, FieldError> {
        let Self {
            status,
            status_expression,
            headers: written,
            header_expressions,
            body,
            body_expression,
        } = self;
        let has_one_status = status.is_none() || status_expression.is_none();
        FieldError::unless(
            has_one_status,
            "status",
            "give status or statusExpression, and not both",
        )?;
        let mut computed_status = None;
        if let Some(text) = status_expression {
            computed_status = Some(context.expression("statusExpression", text, &[Kind::Int])?);
            context.require_level(2);
        }
        let status = response_status(status.unwrap_or(200))?;
        FieldError::unless(body.is_none() || body_expression.is_none(), "body", ONE_BODY)?;
        let has_body = body.as_ref().is_some_and(|b| !b.is_empty()) || body_expression.is_some();
        let may_have_one = !status_has_no_body(status);
        FieldError::unless(
            may_have_one || !has_body,
            "status",
            "this one has no body; remove the body",
        )?;
        let mut headers = HeaderMap::new();
        for (name, value) in written {
            let field = format!("headers.{name}");
            headers.append(settable(&field, name)?, header_value(&field, value)?);
        }
        let mut computed = Vec::new();
        for (name, text) in header_expressions {
            let field = format!("headerExpressions.{name}");
            let compiled = context.text_expression("headerExpressions", text);
            computed.push((
                settable(&field, name)?,
                compiled.map_err(|e| FieldError::new(&field, e.remedy))?,
            ));
            context.require_level(2);
        }
        context.need(Needs::REPLACES_RESPONSE, context.section == Section::Outbound);
        let body = BodySource::compile(body, body_expression, context)?;
        Ok(ReturnResponseStep { status, computed_status, headers, computed, body }.into())
    }
}

impl ReturnResponseStep {
    fn status(&self, call: &CallState) -> Result<StatusCode, EvaluationError> {
        let status = match self.computed_status.as_ref().map(|own| call.value(own)).transpose()? {
            None => Some(self.status),
            Some(Value::Int(status)) => {
                status.try_into().ok().and_then(|own| response_status(own).ok())
            }
            Some(_) => None,
        };
        status.ok_or(EvaluationError::new("a status has to be a whole number from 200 to 599"))
    }
}

impl Step for ReturnResponseStep {
    fn run(&self, call: &mut CallState) -> Result<(), Stop> {
        let (status, (mut body, content_type)) = (self.status(call)?, self.body.render(call)?);
        if status_has_no_body(status) {
            body.clear();
        }
        let mut headers = self.headers.clone();
        for (name, expression) in &self.computed {
            headers.insert(name, call.header_value(expression)?);
        }
        if !body.is_empty() {
            headers.entry(CONTENT_TYPE).or_insert(content_type);
        }
        let mut response = Response::new(body);
        (*response.status_mut(), *response.headers_mut()) = (status, headers);
        Err(Stop::Responded(Box::new(response)))
    }
}
