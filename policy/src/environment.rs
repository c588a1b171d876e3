//! A call, as expressions read it.

use std::borrow::Cow;
use std::sync::Arc;

use http::HeaderValue;
use keygate_core::header::host_name;
use keygate_core::{Name, Parameter, Template, query};
use keygate_expression::{
    Budget, Environment, EvaluationError, Expression, Form, Input, Kind, Piece, Place, Value,
};
use smol_str::{SmolStr, ToSmolStr, format_smolstr};

use crate::look_up::{header, lossy, query_field};
use crate::message::Side;
use crate::state::{CallError, CallState};

/// The most bytes in a header, a query parameter, a limit's key or a log field.
const LONGEST_TEXT: usize = 8 * 1024;

impl CallState {
    pub(crate) fn value(&self, expression: &Expression) -> Result<Value, EvaluationError> {
        expression.evaluate(self, &self.budget)
    }

    /// An expression's value, for a header, a query parameter or a limit's key.
    pub(crate) fn text(&self, expression: &Expression) -> Result<SmolStr, EvaluationError> {
        self.text_of(&self.value(expression)?)
    }

    pub(crate) fn header_value(
        &self,
        expression: &Expression,
    ) -> Result<HeaderValue, EvaluationError> {
        let value =
            HeaderValue::from_bytes(self.text(expression)?.trim_matches([' ', '\t']).as_bytes());
        value.map_err(|_| EvaluationError::new("a header cannot hold a control character"))
    }

    /// A list or a map becomes JSON, and any other value what `string()` gives.
    pub(crate) fn text_of(&self, value: &Value) -> Result<SmolStr, EvaluationError> {
        let text = match value.kind() {
            // DEL is the one control character that JSON may leave as it is, and a header may not.
            Kind::List | Kind::Map => {
                value.to_json_text(&self.budget)?.replace('\x7f', "\\u007f").into()
            }
            _ => value.to_text(&self.budget)?,
        };
        if text.len() > LONGEST_TEXT {
            return Err(EvaluationError::new("the value is longer than 8 KiB"));
        }
        self.budget.spend(text.len() / 2).map(|()| text)
    }

    fn params(&self, budget: &Budget) -> Result<Value, EvaluationError> {
        if let Some(known) = self.params.get() {
            return Ok(known.clone());
        }
        let entries = self.parameters()?.into_iter().map(|Parameter { name, value, .. }| {
            Ok((Value::text(name, budget)?, lossy(&value, budget)?))
        });
        let params = Value::Map(Arc::new(entries.collect::<Result<_, _>>()?));
        Ok(self.params.get_or_init(|| params).clone())
    }
}

impl Environment for CallState {
    fn read(&self, input: Input, budget: &Budget) -> Result<Value, EvaluationError> {
        let facts = &self.facts;
        let text = |text: Option<SmolStr>| Ok(Value::Text(text.unwrap_or_default()));
        let name = |name: Option<&Name>| text(name.map(Name::to_smol_str));
        let error = |field: fn(&CallError) -> &str| {
            Value::text(self.error.as_ref().map_or("", field), budget)
        };
        match input {
            Input::Method => Value::text(facts.method.as_str(), budget),
            Input::Scheme => Value::text(&facts.scheme, budget),
            Input::Host => {
                budget.scan(facts.host.len())?;
                let name = host_name(facts.host.to_str().unwrap_or_default());
                Value::text(&name.to_ascii_lowercase(), budget)
            }
            Input::Path => Value::text(&facts.path, budget),
            Input::OriginalPath => {
                Value::text(facts.original_path.as_ref().unwrap_or(&facts.path), budget)
            }
            Input::Rest => Value::text(facts.rest(), budget),
            Input::Query => {
                let mut query = self.request.query.as_deref().map(Cow::Borrowed);
                budget.scan(query.as_deref().map_or(0, str::len))?;
                facts.api.iter().for_each(|api| query::remove(&mut query, &api.key_names.query));
                Value::text(query.as_deref().unwrap_or_default(), budget)
            }
            Input::RequestBody => self.body_value(Side::Request),
            Input::RequestJson => self.json_value(Side::Request),
            Input::ResponseBody => self.body_value(Side::Response),
            Input::ResponseJson => self.json_value(Side::Response),
            Input::Tokens(field) => self.token_value(field),
            Input::ClientIp => {
                budget.spend(20)?;
                text(facts.address.map(|address| address.to_smolstr()))
            }
            Input::Params => self.params(budget),
            Input::Api => name(facts.api.as_ref().map(|api| &api.name)),
            Input::Product => name(facts.product.as_ref().map(|product| &product.name)),
            Input::Operation => text(facts.operation().map(|operation| operation.name.clone())),
            Input::Subscription => name(facts.subscription.as_ref().map(|own| &own.name)),
            // With its namespace, since consumers can write any owner in their own namespace.
            Input::Owner => {
                budget.spend(10)?;
                let owned = facts.subscription.as_ref().filter(|own| !own.owner.is_empty());
                text(owned.map(|own| format_smolstr!("{}/{}", own.name.namespace(), own.owner)))
            }
            Input::Now => {
                Ok(jiff::Timestamp::from_millisecond(facts.now)
                    .map_or(Value::Null, Value::Timestamp))
            }
            Input::Jwt => self.variables.claims(budget),
            Input::ClientCertificate => self.variables.certificate(budget),
            Input::Vars => Ok(self.variables.all()),
            Input::Status => {
                let status = self.response.as_ref().map(|response| response.status.as_u16());
                Ok(status.map_or(Value::Null, |status| Value::Int(status.into())))
            }
            Input::ErrorReason => error(|error| error.reason),
            Input::ErrorMessage => error(|error| &error.message),
            Input::ErrorSection => error(|error| error.section),
            Input::ErrorPolicy => error(|error| error.policy),
        }
    }

    fn look_up(
        &self,
        place: Place,
        form: Form,
        name: &str,
        budget: &Budget,
    ) -> Result<Value, EvaluationError> {
        match (place, &self.response) {
            (Place::Query, _) => {
                let matched = self.facts.template().into_iter().flat_map(Template::fields);
                query_field(self.request.query.as_deref(), form, name, matched, budget)
            }
            (Place::Header, _) => header(&self.request.message.headers, form, name, budget),
            (Place::ResponseHeader, Some(response)) => {
                header(&response.message.headers, form, name, budget)
            }
            (Place::ResponseHeader, None) => Err(EvaluationError::new("there is no response yet")),
        }
    }

    fn pieces_of(&self, variable: &str) -> Option<&[Piece]> {
        self.variables.pieces_of(variable)
    }
}
