use std::num::NonZeroU32;

use http::StatusCode;
use keygate_core::FieldError;
use keygate_core::schema::{self, is_default};
use keygate_expression::MAX_LENGTH;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::limit::{CountBy, Counted};
use crate::context::{CompileContext, Needs};
use crate::services::{Services, Wait};
use crate::state::CallState;
use crate::step::{Action, Policy, WaitingStep};
use crate::stop::{PolicyRefusal, Stop, TOO_MANY_AT_ONCE};

/// Refuses a call with 429 while too many others are in progress. Each gateway pod counts for itself.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct ConcurrencyLimit {
    /// Tells two concurrency limits in one list apart. A new name starts new counters.
    #[serde(default, skip_serializing_if = "is_default")]
    #[schemars(length(max = 63), pattern(schema::LABEL))]
    pub name: Option<String>,
    /// How many calls may be in progress.
    #[schemars(range(max = 1_000_000))]
    pub calls: NonZeroU32,
    /// Whose calls are counted together: a Subscription's (the default), all of an Owner's, or a
    /// ClientIp's. The first two skip calls with no key.
    #[serde(default, skip_serializing_if = "is_default")]
    pub by: CountBy,
    /// In place of by: calls are counted together if this gives the same, in CEL, such as jwt.sub.
    #[serde(default, skip_serializing_if = "is_default")]
    #[schemars(length(min = 1, max = MAX_LENGTH))]
    pub key: Option<String>,
    /// Letters, digits and ._- that name a count. Concurrency limits of one namespace with this name share it.
    #[serde(default, skip_serializing_if = "is_default")]
    #[schemars(length(max = 63), pattern(schema::LABEL))]
    pub counter: Option<String>,
}

struct ConcurrencyLimitStep(Counted, u32);

impl Policy for ConcurrencyLimit {
    const EXPLAINED_FIELDS: &[&str] = &["name", "calls", "by", "key", "counter"];

    fn compile(&self, context: &mut CompileContext) -> Result<Action, FieldError> {
        let is_first = context.limits.insert(("concurrencyLimit", self.name.clone()));
        FieldError::unless(is_first, "name", "give each limit of one kind its own name")?;
        let id = match &self.counter {
            Some(counter) => format!("counter:{}/{counter}", context.scope.namespace()),
            None => format!("{}:{}", context.scope, self.name.as_deref().unwrap_or_default()),
        };
        let counted = Counted::compile(id.into(), self.by, &self.key, &self.counter, context)?;
        context.need(Needs::FORWARDING, true);
        Ok(Action::Waiting(Box::new(ConcurrencyLimitStep(counted, self.calls.get()))))
    }
}

impl WaitingStep for ConcurrencyLimitStep {
    fn run<'a>(
        &'a self,
        call: &'a mut CallState,
        services: &'a dyn Services,
    ) -> Wait<'a, Result<(), Stop>> {
        Box::pin(async move {
            if self.0.counter(call)?.is_none_or(|counter| services.enter(counter, self.1)) {
                return Ok(());
            }
            let message = "Too many calls are in progress. Try again when one has ended.";
            Err(PolicyRefusal::new(StatusCode::TOO_MANY_REQUESTS, TOO_MANY_AT_ONCE, message).into())
        })
    }
}
