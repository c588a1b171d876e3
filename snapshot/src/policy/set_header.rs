use http::{HeaderMap, HeaderName, HeaderValue};
use keygate_expression::{Budget, Environment, EvaluationError, Expression};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::chain::{OnRequest, OnResponse};
use super::exchange::{Exchange, Spelling, text};
use super::reply::Reply;
use super::site::{Site, TEXT, header_name, header_value};
use super::stop::Stop;
use crate::Invalid;
use crate::schema::{self, is_default, rule, rules};

const FRAMING: [&str; 9] = [
    "connection",
    "content-length",
    "expect",
    "keep-alive",
    "proxy-connection",
    "te",
    "trailer",
    "transfer-encoding",
    "upgrade",
];
const NO_FRAMING: &str = "choose another header: the gateway manages framing headers";
const NOT_OURS: &str = "choose another header: only the gateway sets X-Keygate-* headers";

pub(super) const VALUES_RULE: &str = "(has(self.existsAction) && self.existsAction == 'Delete' ? 1 : 0) \
    + (has(self.values) && self.values.size() > 0 ? 1 : 0) + (has(self.expression) ? 1 : 0) == 1";
pub(super) const VALUES_REMEDY: &str =
    "give values or an expression, or existsAction: Delete and neither";

#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[schemars(extend("x-kubernetes-validations" = rule(VALUES_RULE, VALUES_REMEDY)))]
#[non_exhaustive]
pub struct SetHeader {
    /// The header's name, with no spaces or colon. Framing headers and X-Keygate-* are refused.
    #[schemars(length(max = 128), pattern(schema::TOKEN))]
    #[schemars(extend("x-kubernetes-validations" = rules(&[
        (&format!("!(self.lowerAscii() in {FRAMING:?})"), NO_FRAMING),
        ("!self.lowerAscii().startsWith('x-keygate-')", NOT_OURS),
    ])))]
    pub name: String,
    /// One header line is sent for each, so none may hold a line break. They are stored in a ConfigMap, so hold no secrets.
    #[serde(default, skip_serializing_if = "is_default")]
    #[schemars(length(max = 32), inner(length(max = 8192), pattern(schema::HEADER_TEXT)))]
    pub values: Vec<String>,
    /// One value in CEL, in place of values.
    #[serde(default, skip_serializing_if = "is_default")]
    #[schemars(length(min = 1, max = schema::EXPRESSION))]
    pub expression: Option<String>,
    /// What to do if the header is there already. Default: Override.
    #[serde(default, skip_serializing_if = "is_default")]
    pub exists_action: ExistsAction,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum ExistsAction {
    #[default]
    Override,
    Skip,
    Append,
    Delete,
}

impl ExistsAction {
    /// The expression, if the values come from one.
    pub(super) fn check(
        self,
        values: &[String],
        expression: Option<&str>,
        site: &mut Site,
    ) -> Result<Option<Expression>, Invalid> {
        let given = [self == Self::Delete, !values.is_empty(), expression.is_some()];
        Invalid::unless(given.into_iter().filter(|is| *is).count() == 1, "values", VALUES_REMEDY)?;
        expression.map(|text| site.expression("expression", text, TEXT)).transpose()
    }
}

pub(super) struct Step {
    name: HeaderName,
    spelling: String,
    values: Vec<HeaderValue>,
    expression: Option<Expression>,
    action: ExistsAction,
}

impl SetHeader {
    pub(super) fn build(&self, site: &mut Site) -> Result<Step, Invalid> {
        let name = settable("name", &self.name).and(site.header("name", &self.name))?;
        site.needs.sets_host |= name == http::header::HOST;
        let values = self.values.iter().map(|value| header_value("values", value));
        Ok(Step {
            values: values.collect::<Result<_, _>>()?,
            expression: self.exists_action.check(&self.values, self.expression.as_deref(), site)?,
            spelling: self.name.clone(),
            action: self.exists_action,
            name,
        })
    }
}

impl Step {
    fn skips(&self, headers: &HeaderMap) -> bool {
        self.action == ExistsAction::Skip && headers.contains_key(&self.name)
    }

    fn compute(
        &self,
        call: &dyn Environment,
        budget: &Budget,
    ) -> Result<Option<HeaderValue>, EvaluationError> {
        let Some(expression) = &self.expression else { return Ok(None) };
        let text = text(expression, call, budget)?;
        let value = HeaderValue::from_bytes(text.trim_matches([' ', '\t']).as_bytes());
        value
            .map(Some)
            .map_err(|_| EvaluationError::new("a header cannot hold a control character"))
    }

    fn apply(
        &self,
        computed: Option<HeaderValue>,
        to: &mut HeaderMap,
        spelling: &mut dyn Spelling,
    ) {
        if matches!(self.action, ExistsAction::Override | ExistsAction::Delete) {
            to.remove(&self.name);
        }
        spelling.set(&self.name, &self.spelling);
        for value in self.values.iter().cloned().chain(computed) {
            to.append(&self.name, value);
        }
    }
}

impl OnRequest for Step {
    fn run(&self, exchange: &mut Exchange) -> Result<(), Stop> {
        if !self.skips(exchange.headers) {
            let computed = self.compute(exchange, &exchange.memory.budget)?;
            self.apply(computed, exchange.headers, exchange.spelling);
            exchange.has_set_host |= self.name == http::header::HOST;
        }
        Ok(())
    }
}

impl OnResponse for Step {
    fn run(&self, reply: &mut Reply) -> Result<(), Stop> {
        if !self.skips(reply.headers) {
            let computed = self.compute(reply, reply.budget())?;
            self.apply(computed, reply.headers, reply.spelling);
        }
        Ok(())
    }
}

/// The name of a header that is not the gateway's alone to write.
pub(crate) fn settable(field: &str, name: &str) -> Result<HeaderName, Invalid> {
    let name = header_name(field, name)?;
    Invalid::unless(!FRAMING.contains(&name.as_str()), field, NO_FRAMING)?;
    Invalid::unless(!is_gateway_header(name.as_str()), field, NOT_OURS).map(|()| name)
}

/// Whether a backend could take `name` for an `X-Keygate-*` header. CGI reads `_` as `-`.
pub fn is_gateway_header(name: &str) -> bool {
    const PREFIX: &[u8] = b"x-keygate-";
    let same = |(found, wanted): (u8, &u8)| match wanted {
        b'-' => !found.is_ascii_alphanumeric(),
        _ => found.eq_ignore_ascii_case(wanted),
    };
    name.len() >= PREFIX.len() && name.bytes().zip(PREFIX).all(same)
}
