use http::header::CONTENT_TYPE;
use keygate_body::Replacement;
use keygate_core::FieldError;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::context::{CompileContext, Needs};
use crate::message::{BackendUrls, Side};
use crate::state::CallState;
use crate::step::{Action, Policy, Step};
use crate::stop::Stop;

/// Parts of the media types that are text. A change to any other body would break it.
const TEXTUAL: [&str; 7] = ["text/", "json", "/xml", "+xml", "javascript", "yaml", "mpegurl"];

/// Replaces the backend's URL in a response's body with the Api's public URL, while it streams.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct RewriteBackendUrls {}

impl Policy for RewriteBackendUrls {
    fn compile(&self, context: &mut CompileContext) -> Result<Action, FieldError> {
        context.need(Needs::RESPONSE_BODY | Needs::STREAMING_STEP | Needs::BACKEND_URLS, true);
        Ok(self.clone().into())
    }
}

impl Step for RewriteBackendUrls {
    fn run(&self, call: &mut CallState) -> Result<(), Stop> {
        let Some(response) = &call.response else { return Ok(()) };
        let message = &response.message;
        let is_text = TEXTUAL.iter().any(|part| message.type_has(part))
            || !message.headers.contains_key(CONTENT_TYPE);
        let urls = response.backend_urls.as_ref().filter(|_| is_text && !message.is_tunnel);
        let Some(BackendUrls { own, public }) = urls else { return Ok(()) };
        // JSON may escape each slash, and PHP does.
        let escaped = |url: &str| url.replace('/', "\\/");
        let both = |url: &String| {
            [Replacement::of_url(url, public), Replacement::of_url(&escaped(url), &escaped(public))]
        };
        let replacements = Vec::from_iter(own.iter().flat_map(both).flatten());
        call.replace_in_body(&replacements).map_err(|why| call.blocked(Side::Response, why))?;
        // So that the same policy in a second scope does not replace them again.
        call.response.iter_mut().for_each(|response| response.backend_urls = None);
        Ok(())
    }
}
