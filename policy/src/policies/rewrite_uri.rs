use keygate_core::schema::{is_default, rule};
use keygate_core::{FieldError, Template, query};
use keygate_expression::MAX_LENGTH;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::context::{CompileContext, Needs};
use crate::state::CallState;
use crate::step::{Action, Policy, Step};
use crate::stop::Stop;
use crate::url::UrlSource;

const ONE_FORM: &str = "give exactly one of template and expression";

/// Replaces what follows serviceUrl. For an Api or an operation only.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[schemars(extend("x-kubernetes-validations" = rule(
    "has(self.template) != has(self.expression)",
    ONE_FORM,
)))]
#[non_exhaustive]
pub struct RewriteUri {
    /// A path and perhaps a query, such as /v2/orders/{id}?view=short. Each {name} is a parameter
    /// of the operation's urlTemplate.
    #[serde(default, skip_serializing_if = "is_default")]
    #[schemars(length(max = 2048))]
    pub template: Option<String>,
    /// The same in CEL, such as "/users/" + jwt.sub. Values that + adds to it are encoded.
    #[serde(default, skip_serializing_if = "is_default")]
    #[schemars(length(min = 1, max = MAX_LENGTH))]
    pub expression: Option<String>,
    /// Whether the call's other query parameters go on: those that neither the urlTemplate nor
    /// this policy names. Default: true.
    #[serde(default, skip_serializing_if = "is_default")]
    pub copy_unmatched_params: Option<bool>,
}

struct RewriteUriStep {
    url: UrlSource,
    copies: bool,
}

impl Policy for RewriteUri {
    const ONLY_ON_AN_API: bool = true;

    fn compile(&self, context: &mut CompileContext) -> Result<Action, FieldError> {
        context.need(Needs::FORWARDING, true);
        let url = match (&self.template, &self.expression) {
            (Some(template), None) => UrlSource::template("template", template, context)?,
            (None, Some(text)) => UrlSource::expression("expression", text, context)?,
            _ => return Err(FieldError::new("template", ONE_FORM)),
        };
        Ok(RewriteUriStep { url, copies: self.copy_unmatched_params.unwrap_or(true) }.into())
    }
}

impl Step for RewriteUriStep {
    fn run(&self, call: &mut CallState) -> Result<(), Stop> {
        let (path, mut query) = self.url.render(call)?;
        if let Some(sent) = call.request.query.as_deref().filter(|_| self.copies) {
            let template = call.facts.template();
            let own = query.split('&').map(|pair| query::name(pair).into_owned());
            let matched = template.into_iter().flat_map(Template::fields).map(<[u8]>::to_vec);
            let named: Vec<_> = own.chain(matched).collect();
            for pair in sent.split('&').filter(|pair| !pair.is_empty()) {
                call.budget.spend(2 + named.len() / 4 + pair.len() / 8)?;
                let name = query::name(pair);
                if !named.iter().any(|known| known.eq_ignore_ascii_case(&name)) {
                    query.extend([if query.is_empty() { "" } else { "&" }, pair]);
                }
            }
        }
        call.request.query = (!query.is_empty()).then_some(query);
        call.request.path = Some(path);
        Ok(())
    }
}
