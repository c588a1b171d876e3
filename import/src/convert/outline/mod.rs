//! An API's operations, from its specification, its template or its type.

mod read;
mod xml;

pub(super) use self::read::mentions_mocks;
use crate::export::{Resource, Source};
use crate::finding::{Finding, Place};
use crate::policy::{Example, Step};
use crate::route::Route;

pub(super) struct Operation<'a> {
    pub id: String,
    pub title: String,
    pub route: Route,
    /// Query fields that are in its template only because the specification requires them.
    pub presumed: Vec<String>,
    pub examples: Vec<Example>,
    pub policy: Option<&'a Source>,
    pub faults: Vec<Finding>,
    pub place: Place,
}

#[derive(Default)]
pub(super) struct Outline<'a> {
    pub operations: Vec<Operation<'a>>,
    /// Steps that refuse what Azure's own routing would have.
    pub guards: Vec<Step>,
    /// Its OpenAPI document.
    pub document: Option<String>,
    pub faults: Vec<Finding>,
    pub notes: Vec<Finding>,
    /// The policies of operations that it does not have.
    pub strays: Vec<&'a Resource>,
}

impl<'a> Operation<'a> {
    fn new(id: &str, method: &str, template: &str, place: &Place) -> Self {
        let (title, presumed, examples, policy, faults) = Default::default();
        let route = Route::new(method, template);
        Self {
            id: id.into(),
            title,
            route,
            presumed,
            examples,
            policy,
            faults,
            place: place.clone(),
        }
    }

    /// `field` is like `api-version=v1`. Azure's export lists it among the parameters too.
    pub(super) fn require_version(&mut self, name: &str, field: &str) -> bool {
        let presumed = self.presumed.iter().position(|own| own.eq_ignore_ascii_case(name));
        if let Some(own) = presumed.map(|at| self.presumed.remove(at)) {
            self.route.forget(&format!("{own}={{{own}}}"));
        }
        self.route.require(field)
    }
}
