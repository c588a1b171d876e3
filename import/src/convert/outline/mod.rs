//! An API's outline: its operations, as found in its specification, its ARM template or its type.

mod declared;
mod ids;
mod read;
mod xml;

pub(super) use self::ids::shared_policies;
use crate::export::{Resource, Source};
use crate::finding::{Finding, Location};
use crate::policy::{Example, RequestDefinition, Step};
use crate::route::Route;

pub(super) struct Operation<'a> {
    pub id: String,
    /// What `context.Operation.Id` gave, if that is known.
    pub azure_id: Option<String>,
    pub title: String,
    /// Only filled in if a policy may validate requests.
    pub request: RequestDefinition,
    pub route: Route,
    /// Query parameters that are in the URL template only because the specification requires them.
    /// Azure's template is presumed to have them too.
    pub presumed_query: Vec<String>,
    pub examples: Vec<Example>,
    pub policy: Option<&'a Source>,
    pub errors: Vec<Finding>,
    pub location: Location,
}

#[derive(Default)]
pub(super) struct Outline<'a> {
    pub operations: Vec<Operation<'a>>,
    /// Steps that refuse the calls that Azure's routing would have refused.
    pub guards: Vec<Step>,
    /// The API's OpenAPI document.
    pub document: Option<String>,
    pub errors: Vec<Finding>,
    pub notes: Vec<Finding>,
    /// Operation resources in the export that match none of `operations`.
    pub unmatched_operations: Vec<&'a Resource>,
}

impl<'a> Operation<'a> {
    fn new(id: &str, method: &str, template: &str, location: &Location) -> Self {
        let (azure_id, title, request, presumed_query, examples, policy, errors) =
            Default::default();
        let route = Route::new(method, template);
        Self {
            id: id.into(),
            azure_id,
            title,
            request,
            route,
            presumed_query,
            examples,
            policy,
            errors,
            location: location.clone(),
        }
    }

    /// Makes the route require a version, with a `field` like `api-version=v1`. Azure's export also
    /// lists the version as a query parameter, which `field` replaces.
    pub(super) fn require_version(&mut self, name: &str, field: &str) -> bool {
        let presumed_query =
            self.presumed_query.iter().position(|presumed| presumed.eq_ignore_ascii_case(name));
        if let Some(presumed) = presumed_query.map(|at| self.presumed_query.remove(at)) {
            self.route.remove_query_field(&format!("{presumed}={{{presumed}}}"));
        }
        self.route.require_query_field(field)
    }
}
