use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::header::CONTENT_TYPE;
use http::{Method, Response, StatusCode};
use keygate_body::{BodyError, Charset, Document};
use keygate_core::schema::{self, is_default};
use keygate_core::{FieldError, Period};
use keygate_expression::{EvaluationError, Expression, MAX_LENGTH, Value};
use schemars::{JsonSchema, Schema, SchemaGenerator};
use serde::{Deserialize, Serialize};
use smol_str::SmolStr;

use super::set_header::{SetHeader, SetHeaderStep};
use super::set_method::sendable;
use super::set_variable::VARIABLE;
use crate::body_source::BodySource;
use crate::cache_key::{CacheKey, CacheKeyBuilder};
use crate::call_out::{CallOut, CallOutError};
use crate::context::{CompileContext, Needs, Provided};
use crate::message::Message;
use crate::services::{Services, Wait};
use crate::state::CallState;
use crate::step::{Action, Policy, WaitingStep};
use crate::stop::{PolicyRefusal, Stop};
use crate::url::UrlSource;

const DEFAULT_TIMEOUT: Duration = Duration::from_secs(10);
/// The fields of its variable.
pub(crate) const RESPONSE_FIELDS: [&str; 4] = ["status", "headers", "body", "json"];

/// Sends a request of its own to one of the Api's backends. Nothing of the caller's goes along unless
/// it is named here. For an Api or an operation only.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct SendRequest {
    /// The name of one of the Api's backends or pools.
    #[schemars(length(max = 63), pattern(schema::LABEL))]
    pub backend: String,
    /// In capitals. Default: POST with a body, and otherwise GET.
    #[serde(default, skip_serializing_if = "is_default")]
    #[schemars(length(max = 32), pattern("^[A-Z][A-Z_-]*$"))]
    pub method: Option<String>,
    /// What follows the backend's serviceUrl, as in rewriteUri's template.
    #[serde(default, skip_serializing_if = "is_default")]
    #[schemars(length(max = 2048))]
    pub path: Option<String>,
    /// The same in CEL, such as "/standing/" + owner. Values that + adds to it are encoded.
    #[serde(default, skip_serializing_if = "is_default")]
    #[schemars(length(min = 1, max = MAX_LENGTH))]
    pub path_expression: Option<String>,
    /// Each as in setHeader.
    #[serde(default, skip_serializing_if = "is_default")]
    #[schemars(schema_with = "headers_schema")]
    pub headers: Vec<SetHeader>,
    /// The body, as it is.
    #[serde(default, skip_serializing_if = "is_default")]
    #[schemars(length(max = 65536))]
    pub body: Option<String>,
    /// The body, in CEL. A map or a list is sent as JSON.
    #[serde(default, skip_serializing_if = "is_default")]
    #[schemars(length(min = 1, max = MAX_LENGTH))]
    pub body_expression: Option<String>,
    /// Later expressions find the response's status, headers, body and json in vars.VARIABLE.
    /// Without it, the call goes on at once.
    #[serde(default, skip_serializing_if = "is_default")]
    #[schemars(length(max = 128), pattern(VARIABLE))]
    pub variable: Option<String>,
    /// How long each attempt may take, such as 500ms. Default: 10s.
    #[serde(default, skip_serializing_if = "is_default")]
    #[serde(deserialize_with = "keygate_core::period::any_length::deserialize")]
    #[schemars(schema_with = "keygate_core::period::any_length::schema")]
    pub timeout: Option<Period>,
    /// If no response comes, the variable is null. By default the call gets 502 or 504.
    #[serde(default, skip_serializing_if = "is_default")]
    pub ignore_error: bool,
    /// Keeps responses with the status 200.
    #[serde(default, skip_serializing_if = "is_default")]
    pub cache: Option<SendRequestCache>,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct SendRequestCache {
    /// In CEL, such as owner. Calls with the same key and URL share a response, whatever their
    /// headers and body. With an empty key, nothing is cached.
    #[schemars(length(min = 1, max = MAX_LENGTH))]
    pub key: String,
    /// How long a response is kept, such as 30s.
    pub duration: Period,
}

/// Rules in a list inside a list cost more than the API server allows, so only `compile` checks these.
fn headers_schema(generator: &mut SchemaGenerator) -> Schema {
    let mut item = SetHeader::json_schema(generator).to_value();
    for pointer in ["", "/properties/name"] {
        let node = item.pointer_mut(pointer).and_then(|node| node.as_object_mut());
        node.map(|node| node.remove("x-kubernetes-validations"));
    }
    item["description"] = "A header of the request.".into();
    schemars::json_schema!({"type": "array", "maxItems": 32, "items": item})
}

struct SendRequestStep {
    /// The backend's name, and its position in the Api's `backends`.
    backend: (SmolStr, usize),
    method: Method,
    url: UrlSource,
    headers: Vec<SetHeaderStep>,
    body: Option<BodySource>,
    variable: Option<SmolStr>,
    timeout: Duration,
    ignores_error: bool,
    cache: Option<(Expression, Duration)>,
    id: SmolStr,
}

impl Policy for SendRequest {
    const ONLY_ON_AN_API: bool = true;
    const EXPLAINED_FIELDS: &[&str] = &["backend"];

    fn compile(&self, context: &mut CompileContext) -> Result<Action, FieldError> {
        let Self { body, body_expression, variable, .. } = self;
        let url = match (&self.path, &self.path_expression) {
            (path, None) => UrlSource::template("path", path.as_deref().unwrap_or(""), context)?,
            (None, Some(text)) => UrlSource::expression("pathExpression", text, context)?,
            _ => return Err(FieldError::new("path", "give path or pathExpression, and not both")),
        };
        let has_one_body = body.is_none() || body_expression.is_none();
        FieldError::unless(has_one_body, "body", "give body or bodyExpression, and not both")?;
        let has_body = body.is_some() || body_expression.is_some();
        let method = self.method.as_deref().unwrap_or(if has_body { "POST" } else { "GET" });
        let timeout = self.timeout.map_or(DEFAULT_TIMEOUT, Period::duration);
        let is_sensible = !timeout.is_zero() && timeout <= Duration::from_secs(3600);
        FieldError::unless(is_sensible, "timeout", "write one from 1ms to 1h")?;
        let is_read = variable.is_some() || self.cache.is_none();
        FieldError::unless(
            is_read,
            "cache",
            "give a variable to read the response, or remove this",
        )?;

        let headers = self.headers.iter().enumerate().map(|(at, header)| {
            header.step(context).map_err(|error| error.within(format!("headers[{at}]")))
        });
        let headers = headers.collect::<Result<_, _>>()?;
        let cache = self.cache.as_ref().map(|SendRequestCache { key, duration }| {
            Ok::<_, FieldError>((context.text_expression("cache.key", key)?, duration.duration()))
        });
        let (cache, variable) = (cache.transpose()?, variable.as_deref().map(SmolStr::from));
        context.need(Needs::CALLS_OUT, true);
        context.item.provides = variable.clone().map(Provided::Variable);
        let body = has_body.then(|| BodySource::compile(body, body_expression, context));
        Ok(Action::Waiting(Box::new(SendRequestStep {
            body: body.transpose()?,
            backend: (self.backend.as_str().into(), context.backend("backend", &self.backend)?),
            method: sendable(method)?,
            ignores_error: self.ignore_error,
            id: context.item_id(),
            url,
            headers,
            variable,
            timeout,
            cache,
        })))
    }
}

impl WaitingStep for SendRequestStep {
    fn run<'a>(
        &'a self,
        call: &'a mut CallState,
        services: &'a dyn Services,
    ) -> Wait<'a, Result<(), Stop>> {
        Box::pin(async move {
            let request = self.request(call)?;
            services.hold_limits(std::mem::take(&mut call.charges)).await?;
            let Some(variable) = &self.variable else {
                services.call_out_in_background(request);
                return Ok(());
            };
            let value = match services.call_out(request).await {
                Ok(response) => value_of(response, call)?,
                Err(_) if self.ignores_error => Value::Null,
                Err(error) => return Err(self.refusal(error).into()),
            };
            Ok(call.set_variable(variable, value, None)?)
        })
    }
}

impl SendRequestStep {
    fn request(&self, call: &CallState) -> Result<CallOut, Stop> {
        let ((path, query), mut message) = (self.url.render(call)?, Message::default());
        self.headers.iter().try_for_each(|header| header.run_on(&mut message, call))?;
        if let Some((body, content_type)) =
            self.body.as_ref().map(|b| b.render(call)).transpose()?
        {
            if !message.has_policy_header(&CONTENT_TYPE) {
                message.headers.insert(CONTENT_TYPE, content_type);
            }
            message.body = Some(body);
        }
        Ok(CallOut {
            cache: self.cache_entry(call, [&path, &query])?,
            backend: self.backend.1,
            method: self.method.clone(),
            query: Some(query).filter(|query| !query.is_empty()),
            timeout: self.timeout,
            path,
            message,
        })
    }

    /// An empty key, such as the `owner` of a subscription that has none, names nobody.
    fn cache_entry(
        &self,
        call: &CallState,
        url: [&str; 2],
    ) -> Result<Option<(CacheKey, Duration)>, EvaluationError> {
        let Some((expression, duration)) = &self.cache else { return Ok(None) };
        let (own, mut key) = (call.text(expression)?, CacheKeyBuilder::default());
        key.part(&*self.id).list(url).part(&*own);
        Ok((!own.is_empty()).then(|| (key.finish(), *duration)))
    }

    fn refusal(&self, error: CallOutError) -> PolicyRefusal {
        let (status, reason, message, why) = match &error {
            CallOutError::Failed(why) => {
                (StatusCode::BAD_GATEWAY, "call_out_failed", "has failed", why.as_str())
            }
            CallOutError::TimedOut => {
                let late = "did not answer in time";
                (StatusCode::GATEWAY_TIMEOUT, "call_out_timeout", late, late)
            }
        };
        let message = format!("A service that the API depends on {message}");
        let cause = Some(format!("{}: backend {}: {why}", self.id, self.backend.0));
        PolicyRefusal { cause, ..PolicyRefusal::new(status, reason, &message) }
    }
}

/// `json` is null unless the body is JSON.
fn value_of(response: Response<Bytes>, call: &CallState) -> Result<Value, EvaluationError> {
    let text = |bytes: &[u8]| Value::Text(String::from_utf8_lossy(bytes).into());
    let headers = response.headers().keys().map(|name| {
        let lines = response.headers().get_all(name).iter().map(AsRef::as_ref);
        (text(name.as_ref()), text(&lines.collect::<Vec<&[u8]>>().join(&b',')))
    });
    call.budget.allow_for_body(response.body().len());
    let utf8 = Charset::default().read_strictly(response.body());
    let json = match utf8.clone().and_then(|text| Document::parse(text, false, &call.room)) {
        Ok(document) => Value::of_document(&Arc::new(document), &call.budget)?,
        Err(error @ BodyError::NoMemory) => return Err(call.blocked(call.side(), error)),
        Err(_) => Value::JsonNull,
    };
    let body = utf8.as_ref().unwrap_or(response.body());
    let status = Value::Int(response.status().as_u16().into());
    let values = [status, Value::Map(Arc::new(headers.collect())), text(body), json];
    let names = RESPONSE_FIELDS.into_iter().map(|name| Value::Text(name.into()));
    Ok(Value::Map(Arc::new(names.zip(values).collect())))
}
