//! The traits that a policy's file implements.

use keygate_core::FieldError;

use crate::context::CompileContext;
use crate::services::{Services, Wait};
use crate::state::CallState;
use crate::stop::Stop;

/// A policy as users write it.
pub(crate) trait Policy {
    /// It decides where an Api's calls go, which only that Api's publisher may do.
    const ONLY_ON_AN_API: bool = false;
    /// It changes neither a request nor a response, so leaving it out admits and reveals nothing.
    const ONLY_REPORTS: bool = false;
    /// The fields that `keygate explain` shows. Header values and bodies stay out, since publishers
    /// put credentials in them.
    const EXPLAINED_FIELDS: &[&str] = &[];
    /// What `keygate explain` adds when the policy passes in its dry run.
    const EXPLAINED_CAVEAT: Option<&str> = None;

    /// This is also the policy's whole check: `keygate check` and the object's status show its error.
    fn compile(&self, context: &mut CompileContext) -> Result<Action, FieldError>;
}

/// A compiled policy that runs at once.
pub(crate) trait Step: Send + Sync + 'static {
    fn run(&self, call: &mut CallState) -> Result<(), Stop>;
}

/// A compiled policy that needs something from outside the call.
pub(crate) trait WaitingStep: Send + Sync + 'static {
    fn run<'a>(
        &'a self,
        call: &'a mut CallState,
        services: &'a dyn Services,
    ) -> Wait<'a, Result<(), Stop>>;
}

pub(crate) enum Action {
    Plain(Box<dyn Step>),
    Waiting(Box<dyn WaitingStep>),
    /// The policy applies before any list runs, as `cors` does, and does nothing at its place.
    Nothing,
}

impl<S: Step> From<S> for Action {
    fn from(step: S) -> Self {
        Self::Plain(Box::new(step))
    }
}
