use std::sync::Arc;

use http::HeaderName;
use keygate_core::schema::{self, is_default};
use keygate_core::{FieldError, Period};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::cache_rule::{CacheBy, CacheRule};
use crate::context::{CompileContext, Needs};
use crate::state::CallState;
use crate::step::{Action, Policy, Step};
use crate::stop::Stop;

/// Responds to a GET or a HEAD from the gateway's memory, once all other inbound policies have
/// passed. For an Api or an operation only.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct Cache {
    /// How long a response is kept, such as 60s.
    pub duration: Period,
    /// Whose calls share responses. Default: Subscription.
    #[serde(default, skip_serializing_if = "is_default")]
    pub by: CacheBy,
    /// Request headers whose values each get their own response. A call with Cookie or
    /// Authorization is cached only if that header is named here.
    #[serde(default, skip_serializing_if = "is_default")]
    #[schemars(length(max = 32), inner(length(max = 128), pattern(schema::TOKEN)))]
    pub vary_by_headers: Vec<String>,
    /// Headers that policies set, and that make no difference to the response, such as a request id.
    #[serde(default, skip_serializing_if = "is_default")]
    #[schemars(length(max = 32), inner(length(max = 128), pattern(schema::TOKEN)))]
    pub ignore_headers: Vec<String>,
}

struct CacheStep(Arc<CacheRule>);

impl Policy for Cache {
    const ONLY_ON_AN_API: bool = true;
    const EXPLAINED_FIELDS: &[&str] = &["duration", "by"];

    fn compile(&self, context: &mut CompileContext) -> Result<Action, FieldError> {
        let mut names = |field, written: &[String]| -> Result<Vec<HeaderName>, _> {
            written.iter().map(|name| context.header(field, name)).collect()
        };
        let vary_by = names("varyByHeaders", &self.vary_by_headers)?;
        let ignored = names("ignoreHeaders", &self.ignore_headers)?;
        if let Some(name) = ignored.iter().find(|name| vary_by.contains(name)) {
            let remedy = format!("{name} is in varyByHeaders too; remove it from one");
            return Err(FieldError::new("ignoreHeaders", remedy));
        }
        context.need(Needs::CACHE, true);
        let (duration, id) = (self.duration.duration(), context.item_id());
        Ok(CacheStep(Arc::new(CacheRule { duration, id, by: self.by, vary_by, ignored })).into())
    }
}

impl Step for CacheStep {
    fn run(&self, call: &mut CallState) -> Result<(), Stop> {
        call.cache = Some(self.0.clone());
        Ok(())
    }
}
