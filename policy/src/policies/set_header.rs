use http::header::HOST;
use http::{HeaderName, HeaderValue};
use keygate_core::FieldError;
use keygate_core::header::{
    FRAMING, FRAMING_HEADER_REMEDY, GATEWAY_HEADER_REMEDY, header_value, settable,
};
use keygate_core::schema::{self, is_default, rule, rules};
use keygate_expression::{EvaluationError, Expression, MAX_LENGTH, Section};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use smol_str::SmolStr;

use crate::context::{CompileContext, Needs, PolicyScope};
use crate::message::Message;
use crate::state::CallState;
use crate::step::{Action, Policy, Step};
use crate::stop::Stop;

pub(super) const VALUES_RULE: &str = "(has(self.existsAction) && self.existsAction == 'Delete' ? 1 : 0) \
    + (has(self.values) && self.values.size() > 0 ? 1 : 0) + (has(self.expression) ? 1 : 0) == 1";
pub(super) const VALUES_REMEDY: &str =
    "give values or an expression, or existsAction: Delete and neither";

/// Sets, adds or deletes a header: the request's in inbound, and otherwise the response's.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[schemars(extend("x-kubernetes-validations" = rule(VALUES_RULE, VALUES_REMEDY)))]
#[non_exhaustive]
pub struct SetHeader {
    /// The header's name, with no spaces or colon. Framing headers and X-Keygate-* are refused.
    #[schemars(length(max = 128), pattern(schema::TOKEN))]
    #[schemars(extend("x-kubernetes-validations" = rules(&[
        (&format!("!(self.lowerAscii() in {FRAMING:?})"), FRAMING_HEADER_REMEDY),
        ("!self.lowerAscii().startsWith('x-keygate-')", GATEWAY_HEADER_REMEDY),
    ])))]
    pub name: String,
    /// One header line is sent for each, so none may hold a line break. They are stored in a ConfigMap, so hold no secrets.
    #[serde(default, skip_serializing_if = "is_default")]
    #[schemars(length(max = 32), inner(length(max = 8192), pattern(schema::HEADER_TEXT)))]
    pub values: Vec<String>,
    /// One value in CEL, in place of values. A list or a map is written as JSON.
    #[serde(default, skip_serializing_if = "is_default")]
    #[schemars(length(min = 1, max = MAX_LENGTH))]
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
        context: &mut CompileContext,
    ) -> Result<Option<Expression>, FieldError> {
        let given = [self == Self::Delete, !values.is_empty(), expression.is_some()];
        FieldError::unless(
            given.into_iter().filter(|is| *is).count() == 1,
            "values",
            VALUES_REMEDY,
        )?;
        expression.map(|text| context.text_expression("expression", text)).transpose()
    }
}

pub(super) struct SetHeaderStep {
    name: HeaderName,
    /// The name in the letter case that the policy gives.
    written: SmolStr,
    values: Vec<HeaderValue>,
    expression: Option<Expression>,
    action: ExistsAction,
    is_a_products_host: bool,
}

impl Policy for SetHeader {
    const EXPLAINED_FIELDS: &[&str] = &["name"];

    fn compile(&self, context: &mut CompileContext) -> Result<Action, FieldError> {
        let step = self.step(context)?;
        context.need(Needs::FORWARDING, step.name == HOST && context.section == Section::Inbound);
        Ok(step.into())
    }
}

impl SetHeader {
    pub(super) fn step(&self, context: &mut CompileContext) -> Result<SetHeaderStep, FieldError> {
        let name = settable("name", &self.name).and(context.header("name", &self.name))?;
        let is_a_products_host = name == HOST
            && context.section == Section::Inbound
            && matches!(context.scope, PolicyScope::Product(_));
        let values = self.values.iter().map(|value| header_value("values", value));
        Ok(SetHeaderStep {
            values: values.collect::<Result<_, _>>()?,
            expression: self.exists_action.check(
                &self.values,
                self.expression.as_deref(),
                context,
            )?,
            written: self.name.as_str().into(),
            action: self.exists_action,
            is_a_products_host,
            name,
        })
    }
}

impl SetHeaderStep {
    fn compute(&self, call: &CallState) -> Result<Option<HeaderValue>, EvaluationError> {
        self.expression.as_ref().map(|expression| call.header_value(expression)).transpose()
    }

    fn skips(&self, message: &Message) -> bool {
        self.action == ExistsAction::Skip && message.headers.contains_key(&self.name)
    }

    fn write(&self, computed: Option<HeaderValue>, message: &mut Message) {
        if matches!(self.action, ExistsAction::Override | ExistsAction::Delete) {
            message.headers.remove(&self.name);
        }
        message.header_case.push((self.name.clone(), self.written.clone()));
        for value in self.values.iter().cloned().chain(computed) {
            message.headers.append(&self.name, value);
        }
    }

    /// Sets the header on a message that is not the call's own.
    pub(super) fn run_on(&self, message: &mut Message, call: &CallState) -> Result<(), Stop> {
        if !self.skips(message) {
            self.write(self.compute(call)?, message);
        }
        Ok(())
    }
}

impl Step for SetHeaderStep {
    fn run(&self, call: &mut CallState) -> Result<(), Stop> {
        // Behind a shared ingress, `Host` decides who gets the Api's credentials. A Product may not.
        let has_credentials = || call.facts.api.as_ref().is_some_and(|api| api.has_credentials);
        if self.is_a_products_host && has_credentials() || self.skips(call.message()) {
            return Ok(());
        }
        call.response.iter_mut().for_each(|response| response.message.remember(&self.name));
        self.write(self.compute(call)?, call.message());
        if self.name == HOST && call.response.is_none() {
            call.request.policy_host = call.request.message.headers.get(HOST).cloned();
        }
        Ok(())
    }
}
