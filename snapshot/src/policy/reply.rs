//! A backend's answer, as outbound policies see and change it.

use http::header::HOST;
use http::{HeaderMap, StatusCode};
use keygate_expression::{Budget, Environment, EvaluationError, Form, Input, Place, Value};

use super::exchange::{Exchange, Memory, Spelling};
use super::look_up::{field, header};

const KEPT: [Input; 12] = {
    use Input::*;
    [
        Method,
        Scheme,
        Host,
        Path,
        ClientIp,
        Params,
        Api,
        Product,
        Operation,
        Subscription,
        Owner,
        Now,
    ]
};

/// What outbound expressions can know of the request. It holds no snapshot, and no credential.
#[derive(Default)]
pub struct Kept {
    inputs: Vec<(Input, Result<Value, EvaluationError>)>,
    headers: HeaderMap,
    query: Option<String>,
    matched: Vec<Vec<u8>>,
    memory: Memory,
}

impl Exchange<'_> {
    /// Environment it once the inbound policies have run, if a chain [needs](super::site::Needs) it.
    pub fn keep(&mut self) -> Box<Kept> {
        let inputs = KEPT.map(|input| (input, self.read(input, &Budget::default()))).into();
        let (mut headers, query) = (self.headers.clone(), self.query.as_deref().map(Into::into));
        if !self.has_set_host {
            headers.insert(HOST, self.routed.host.clone());
        }
        let matched =
            self.routed.route.template.iter().flat_map(|t| t.fields()).map(Vec::from).collect();
        Box::new(Kept { inputs, headers, query, matched, memory: std::mem::take(&mut self.memory) })
    }
}

pub struct Reply<'a> {
    pub status: StatusCode,
    pub headers: &'a mut HeaderMap,
    pub spelling: &'a mut dyn Spelling,
    pub request: &'a mut Kept,
    /// The backend's base path and the Api's own, until a policy has mapped one to the other.
    pub paths: Option<(&'a str, &'a str)>,
}

impl Reply<'_> {
    pub(super) fn budget(&self) -> &Budget {
        &self.request.memory.budget
    }

    pub(super) fn memory(&mut self) -> &mut Memory {
        &mut self.request.memory
    }
}

impl Environment for Reply<'_> {
    fn read(&self, input: Input, budget: &Budget) -> Result<Value, EvaluationError> {
        let Kept { inputs, memory, .. } = &*self.request;
        match input {
            Input::Status => Ok(Value::Int(self.status.as_u16().into())),
            Input::Jwt => memory.claims(budget),
            Input::Vars => Ok(memory.variables()),
            _ => match inputs.iter().find(|(kept, _)| *kept == input) {
                Some((_, value)) => value.clone(),
                None => Err(EvaluationError::new("the request was not kept")),
            },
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
            Place::Header => header(&self.request.headers, form, name, budget),
            Place::Query => {
                let Kept { query, matched, .. } = &*self.request;
                field(query.as_deref(), form, name, matched.iter().map(Vec::as_slice), budget)
            }
            Place::ResponseHeader => header(self.headers, form, name, budget),
        }
    }
}
