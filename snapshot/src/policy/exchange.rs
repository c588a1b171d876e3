//! A request, as inbound policies see and change it. No credential is in it yet.

use std::borrow::Cow;
use std::cell::OnceCell;
use std::net::IpAddr;
use std::sync::Arc;

use http::header::HOST;
use http::{HeaderMap, HeaderName, HeaderValue, Method};
use keygate_expression::{
    Budget, Environment, EvaluationError, Expression, Form, Input, Piece, Place, Value,
};
use smol_str::{SmolStr, ToSmolStr, format_smolstr};

use super::look_up::{field, gather, header, lossy};
use super::validate_jwt::Signed;
use crate::charge::Charge;
use crate::routing::host_name;
use crate::template::Parameter;
use crate::{Context, Name, Path, Route, Template};

/// Keeps the letter case in which a policy wrote a header's name.
pub trait Spelling {
    fn set(&mut self, name: &HeaderName, spelling: &str);
}

impl Spelling for () {
    fn set(&mut self, _: &HeaderName, _: &str) {}
}

/// The call as it was routed and admitted. No policy changes this.
pub struct Routed<'a> {
    pub method: Method,
    pub scheme: &'a str,
    /// As the client gave it.
    pub host: &'a HeaderValue,
    pub path: &'a Path<'a>,
    pub route: Route<'a>,
    pub context: Context<'a>,
    pub address: Option<IpAddr>,
    /// In Unix milliseconds.
    pub now: i64,
}

/// What policies leave for later ones, in both directions.
#[derive(Default)]
pub(super) struct Memory {
    pub budget: Budget,
    variables: Option<Arc<Vec<(Value, Value)>>>,
    /// What some variables were put together from, for a rewrite to encode only the caller's part.
    pub pieces: Vec<(SmolStr, Vec<Piece>)>,
    /// A token's claims, and the same as a value once an expression has asked.
    claims: Option<(Arc<Signed>, OnceCell<Value>)>,
}

#[non_exhaustive]
pub struct Exchange<'a> {
    pub headers: &'a mut HeaderMap,
    pub query: Option<Cow<'a, str>>,
    /// What is to follow the backend's base path, if it is not what follows the Api's.
    pub path: Option<String>,
    pub method: Option<Method>,
    /// A position in the Api's `backends`.
    pub backend: Option<usize>,
    /// Whether a policy has given the backend a `Host`.
    pub has_set_host: bool,
    /// The limits met so far. They are charged together, or not at all.
    pub charges: Vec<Charge>,
    pub(super) routed: &'a Routed<'a>,
    pub(super) spelling: &'a mut dyn Spelling,
    pub(super) memory: Memory,
    /// The query before any policy, if the template takes parameters from it.
    first_query: Option<Cow<'a, str>>,
    parameters: OnceCell<Vec<Parameter<'a>>>,
    params: OnceCell<Value>,
}

impl<'a> Exchange<'a> {
    /// Whatever no policy may see has to be gone from `headers` and `query`.
    pub fn new(
        routed: &'a Routed<'a>,
        headers: &'a mut HeaderMap,
        query: Option<Cow<'a, str>>,
        spelling: &'a mut dyn Spelling,
    ) -> Self {
        let has_fields = routed.route.template.is_some_and(|template| template.has_query());
        Self {
            first_query: query.as_ref().filter(|_| has_fields).cloned(),
            path: None,
            method: None,
            backend: None,
            has_set_host: false,
            charges: Vec::new(),
            memory: Memory::default(),
            parameters: OnceCell::new(),
            params: OnceCell::new(),
            routed,
            headers,
            query,
            spelling,
        }
    }

    pub(super) fn value(&self, expression: &Expression) -> Result<Value, EvaluationError> {
        expression.evaluate(self, &self.memory.budget)
    }

    pub(super) fn text(&self, expression: &Expression) -> Result<SmolStr, EvaluationError> {
        text(expression, self, &self.memory.budget)
    }

    pub(super) fn parameters(&self) -> &[Parameter<'a>] {
        self.parameters.get_or_init(|| {
            let Routed { route, path, .. } = self.routed;
            let query = self.first_query.as_deref().unwrap_or_default();
            route.template.map_or(Vec::new(), |t| t.parameters(route.api.rest(path), query))
        })
    }

    pub(super) fn has_credentials(&self) -> bool {
        self.routed.route.api.definition.has_credentials()
    }

    pub(super) fn host(&self) -> (bool, Option<HeaderValue>) {
        (self.has_set_host, self.headers.get(HOST).cloned())
    }

    pub(super) fn restore_host(&mut self, (was_set, host): (bool, Option<HeaderValue>)) {
        self.has_set_host = was_set;
        self.headers.remove(HOST);
        self.headers.extend(host.map(|host| (HOST, host)));
    }

    fn params(&self, budget: &Budget) -> Result<Value, EvaluationError> {
        if let Some(known) = self.params.get() {
            return Ok(known.clone());
        }
        let entries = self.parameters().iter().map(|Parameter { name, value, .. }| {
            Ok((Value::text(name, budget)?, lossy(value, budget)?))
        });
        let params = Value::Map(Arc::new(entries.collect::<Result<_, _>>()?));
        Ok(self.params.get_or_init(|| params).clone())
    }
}

impl Environment for Exchange<'_> {
    fn read(&self, input: Input, budget: &Budget) -> Result<Value, EvaluationError> {
        let Routed { method, scheme, host, path, route, context, address, now } = self.routed;
        let subscription = context.holder.map(|holder| holder.subscription);
        let name = |name: Option<&Name>| Ok(Value::Text(name.map(Name::text).unwrap_or_default()));
        match input {
            Input::Method => Value::text(method.as_str(), budget),
            Input::Scheme => Value::text(scheme, budget),
            Input::Host => {
                budget.scan(host.len())?;
                let name = host_name(host.to_str().unwrap_or_default());
                Value::text(&name.to_ascii_lowercase(), budget)
            }
            // The Api's own part matches in several spellings, so it is given in the declared one.
            Input::Path => match (route.api.definition.path.as_str(), route.api.rest(path)) {
                ("", _) => Value::text(path.as_str(), budget),
                (own, rest) => Value::text(&["/", own, rest].concat(), budget),
            },
            Input::ClientIp => {
                budget.spend(20)?;
                Ok(Value::Text(address.map(|address| address.to_smolstr()).unwrap_or_default()))
            }
            Input::Params => self.params(budget),
            Input::Api => name(Some(&route.api.definition.name)),
            Input::Product => name(context.product.map(|product| &product.definition.name)),
            Input::Operation => {
                let operation = route.operation.map(|at| &route.api.definition.operations[at]);
                Value::text(operation.map_or("", |operation| &operation.name), budget)
            }
            Input::Subscription => name(subscription.map(|subscription| &subscription.name)),
            // With its namespace, since a consumer can write any owner in their own.
            Input::Owner => {
                budget.spend(10)?;
                let owned = subscription.filter(|subscription| !subscription.owner.is_empty());
                let owner = owned.map(|s| format_smolstr!("{}/{}", s.name.namespace(), s.owner));
                Ok(Value::Text(owner.unwrap_or_default()))
            }
            Input::Now => {
                Ok(jiff::Timestamp::from_millisecond(*now).map_or(Value::Null, Value::Timestamp))
            }
            Input::Jwt => self.memory.claims(budget),
            Input::Vars => Ok(self.memory.variables()),
            _ => Ok(Value::Null),
        }
    }

    fn look_up(
        &self,
        place: Place,
        form: Form,
        name: &str,
        budget: &Budget,
    ) -> Result<Value, EvaluationError> {
        match place {
            Place::Query => {
                let matched = self.routed.route.template.into_iter().flat_map(Template::fields);
                field(self.query.as_deref(), form, name, matched, budget)
            }
            _ if !self.has_set_host && name.eq_ignore_ascii_case("host") => {
                gather([self.routed.host].into_iter(), form, budget)
            }
            _ => header(self.headers, form, name, budget),
        }
    }

    fn pieces_of(&self, variable: &str) -> Option<&[Piece]> {
        self.memory.pieces.iter().find(|(name, _)| name == variable).map(|(_, pieces)| &pieces[..])
    }
}

impl Memory {
    pub(super) fn admit(&mut self, token: Arc<Signed>) {
        self.claims = Some((token, OnceCell::new()));
    }

    pub(super) fn claims(&self, budget: &Budget) -> Result<Value, EvaluationError> {
        let Some((token, known)) = &self.claims else { return Ok(Value::Map(Arc::default())) };
        if let Some(known) = known.get() {
            return Ok(known.clone());
        }
        Value::from_json(&token.claims, budget).map(|claims| known.get_or_init(|| claims).clone())
    }

    pub(super) fn variables(&self) -> Value {
        Value::Map(self.variables.clone().unwrap_or_default())
    }

    pub(super) fn set(&mut self, name: &SmolStr, value: Value) -> Result<(), EvaluationError> {
        value.check_depth(&self.budget)?;
        let variables = Arc::make_mut(self.variables.get_or_insert_default());
        self.budget.spend(variables.len())?;
        variables.retain(|(known, _)| !matches!(known, Value::Text(known) if known == name));
        self.pieces.retain(|(known, _)| known != name);
        variables.push((Value::Text(name.clone()), value));
        Ok(())
    }
}

/// An expression's value, for a header, a query or a counter's key.
pub(super) fn text(
    of: &Expression,
    call: &dyn Environment,
    budget: &Budget,
) -> Result<SmolStr, EvaluationError> {
    let text = of.evaluate(call, budget)?.to_text(budget)?;
    if text.len() > 8 * 1024 {
        return Err(EvaluationError::new("the value is longer than 8 KiB"));
    }
    budget.spend(text.len() / 2).map(|()| text)
}
