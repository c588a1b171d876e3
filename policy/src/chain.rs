//! One scope's policies, compiled and ready to run.

use keygate_core::FieldError;
use keygate_expression::{Expression, Input, Kind, Section};
use smol_str::{SmolStr, ToSmolStr};

use crate::context::{
    ChainNotes, CompileContext, Compilers, ItemNotes, Needs, PolicyScope, Provided,
};
use crate::cors_rule::CorsRule;
use crate::facts::{ApiOutline, OperationOutline};
use crate::item::{Item, NOT_FOR_CORS};
use crate::lists::Policies;
use crate::obstacle::{Obstacle, UNUSABLE_RESPONSE, unusable_response};
use crate::services::Services;
use crate::state::CallState;
use crate::step::Action;
use crate::stop::Stop;
use crate::table::{AnyPolicy, PolicyInfo};
use crate::token::KeySource;

const BODY_INPUTS: [Input; 4] =
    [Input::RequestBody, Input::RequestJson, Input::ResponseBody, Input::ResponseJson];

/// One item of a list.
#[non_exhaustive]
pub struct CompiledPolicy {
    /// Its scope, from 0 for the global policies to 3 for an operation's.
    pub rank: usize,
    pub section: Section,
    pub index: usize,
    pub(crate) info: PolicyInfo,
    pub(crate) notes: ItemNotes,
    /// Such as `api:shop/orders`.
    scope: SmolStr,
    when: Option<Expression>,
    action: Action,
}

pub struct Chain {
    /// By section.
    lists: [Vec<CompiledPolicy>; 3],
    notes: ChainNotes,
    /// That of its Api or Product.
    pub(crate) namespace: SmolStr,
}

/// An Api's own chain, and those of its operations in their order.
#[non_exhaustive]
pub struct ApiChains {
    pub own: Chain,
    pub operations: Vec<Chain>,
}

impl ApiChains {
    /// `of_operations` are in the order of `api.operations`. An error's field starts at the Api's `spec`.
    pub fn compile<'a>(
        api: &ApiOutline,
        own: &Policies,
        of_operations: impl Iterator<Item = &'a Policies>,
    ) -> Result<Self, FieldError> {
        let mut compilers = Compilers::default();
        let mut compile = |policies, scope, operations| {
            let chain = Chain::compile_in(policies, scope, Some((api, operations)), &mut compilers);
            chain.map_err(|error| error.within("policies"))
        };
        let mut own = compile(own, PolicyScope::Api(&api.name), &api.operations[..])?;
        if api.llm.is_some() {
            own.notes.needs =
                own.notes.needs | Needs::INBOUND | Needs::REQUEST_BODY | Needs::OUTBOUND;
        }
        let operations = of_operations.enumerate().map(|(at, policies)| {
            let within = |error: FieldError| error.within(format!("operations[{at}]"));
            let operation = api.operations.get(at);
            let operation =
                operation.ok_or_else(|| within(FieldError::new("urlTemplate", "correct it")))?;
            let scope = PolicyScope::Operation(&api.name, &operation.name);
            compile(policies, scope, std::slice::from_ref(operation)).map_err(within)
        });
        Ok(Self { own, operations: operations.collect::<Result<_, _>>()? })
    }

    pub fn all(&self) -> impl Iterator<Item = &Chain> + Clone {
        std::iter::once(&self.own).chain(&self.operations)
    }
}

impl Policies {
    /// Finds the first policy that would not compile as a global policy or a Product's.
    pub fn check(&self) -> Result<(), FieldError> {
        Chain::compile(self, PolicyScope::Global).map(drop)
    }
}

impl Chain {
    /// For the global policies, or a Product's.
    pub fn compile(policies: &Policies, scope: PolicyScope) -> Result<Self, FieldError> {
        Self::compile_in(policies, scope, None, &mut Compilers::default())
    }

    fn compile_in(
        policies: &Policies,
        scope: PolicyScope,
        api: Option<(&ApiOutline, &[OperationOutline])>,
        compilers: &mut Compilers,
    ) -> Result<Self, FieldError> {
        let (index, limits, chain, item) = Default::default();
        let section = Section::Inbound;
        let mut context =
            CompileContext { scope, api, section, index, limits, chain, item, compilers };
        let lists = [
            compile_list(Section::Inbound, &policies.inbound, &mut context)?,
            compile_list(Section::Outbound, &policies.outbound, &mut context)?,
            compile_list(Section::OnError, &policies.on_error, &mut context)?,
        ];
        Ok(Self { lists, notes: context.chain, namespace: scope.namespace().into() })
    }

    pub fn needs(&self) -> Needs {
        self.notes.needs
    }

    pub fn cors(&self) -> impl Iterator<Item = &CorsRule> {
        self.notes.cors.iter()
    }

    /// Where its `validateJwt` policies find their keys.
    pub fn key_sources(&self) -> impl Iterator<Item = &KeySource> {
        self.notes.key_sources.iter()
    }

    /// `position` is in the Api's `backends`.
    pub fn names_backend(&self, position: usize) -> bool {
        self.notes.backends.contains(&position)
    }

    pub fn list(&self, section: Section) -> &[CompiledPolicy] {
        &self.lists[section as usize]
    }

    pub fn all(&self) -> impl Iterator<Item = &CompiledPolicy> {
        self.lists.iter().flatten()
    }
}

fn compile_list(
    section: Section,
    items: &[Item<impl AnyPolicy>],
    context: &mut CompileContext,
) -> Result<Vec<CompiledPolicy>, FieldError> {
    context.section = section;
    let compile = |(index, item)| {
        let compiled = CompiledPolicy::compile(item, index, context);
        compiled.map_err(|error| error.within(format!("{}[{index}]", section.as_str())))
    };
    items.iter().enumerate().map(compile).collect()
}

impl CompiledPolicy {
    fn compile(
        Item { when, policy }: &Item<impl AnyPolicy>,
        index: usize,
        context: &mut CompileContext,
    ) -> Result<Self, FieldError> {
        let (info, section) = (policy.info(), context.section);
        context.index = index;
        context.require_level(info.level);
        let when = when.as_ref().map(|text| context.expression("when", text, &[Kind::Bool]));
        let when = when.transpose()?;
        let is_in_place = context.api.is_some() || !info.only_on_an_api;
        FieldError::unless(is_in_place, info.kind, "move this policy to an Api or an operation")?;
        let action = policy.compile(context).map_err(|error| error.within(info.kind))?;
        let runs = !matches!(action, Action::Nothing);
        FieldError::unless(runs || when.is_none(), "when", NOT_FOR_CORS)?;
        context.need(Needs::of(section), runs);
        let reads_address = when.as_ref().is_some_and(|when| when.reads(Input::ClientIp));
        context.need(Needs::DECIDES_BY_ADDRESS, reads_address && section != Section::OnError);
        let (rank, scope) = (context.scope.rank(), context.scope.to_smolstr());
        let notes = std::mem::take(&mut context.item);
        Ok(Self { rank, section, index, info, notes, scope, when, action })
    }

    /// Its place under `policies`, such as `inbound[2]`.
    pub fn place(&self) -> String {
        format!("{}[{}]", self.section.as_str(), self.index)
    }

    /// Its scope, place and kind, such as `api:shop/orders inbound[2].setHeader`.
    pub fn full_name(&self) -> String {
        format!("{} {}.{}", self.scope, self.place(), self.info.kind)
    }

    pub fn needs(&self) -> Needs {
        self.notes.needs
    }

    /// The place of one of its own fields, such as `inbound[2].setHeader.expression`.
    pub(crate) fn place_of(&self, field: &str) -> String {
        match field {
            "when" => format!("{}.when", self.place()),
            own => format!("{}.{}.{own}", self.place(), self.info.kind),
        }
    }

    /// The names in `vars` that its expressions read.
    pub fn variables_read(&self) -> impl Iterator<Item = &str> {
        let required = self.notes.requires.iter().map(|(_, read)| read);
        required.chain(&self.notes.tests_for).filter_map(Provided::variable)
    }

    /// Whether it reads or changes a body, with no `when` that could keep gRPC and WebSocket calls from it.
    pub fn fails_every_tunnel(&self) -> bool {
        let is_for_bodies = |when: &Expression| {
            BODY_INPUTS.into_iter().any(|own| when.reads(own)) && !when.reads_request()
        };
        self.notes.uses_body && self.when.as_ref().is_none_or(is_for_bodies)
    }

    /// Whether it fails in a Product from another namespace than the Api's.
    pub fn reads_response(&self) -> bool {
        self.notes.reads_response
    }

    pub fn counts_tokens(&self) -> bool {
        self.notes.counts_tokens
    }

    pub fn variable_set(&self) -> Option<&str> {
        self.notes.provides.as_ref()?.variable()
    }

    /// Returns false if its `when` does not hold.
    pub async fn run(&self, call: &mut CallState, services: &dyn Services) -> Result<bool, Stop> {
        call.is_in_foreign_product =
            self.rank == 1 && self.notes.uses_body && call.facts.has_foreign_product();
        loop {
            let (outcome, field) =
                match self.when.as_ref().map(|when| when.holds(call, &call.budget)) {
                    Some(Ok(false)) => (Ok(false), ""),
                    Some(Err(error)) => (Err(error.into()), ".when"),
                    Some(Ok(true)) | None => match &self.action {
                        Action::Plain(step) => (step.run(call).map(|()| true), ""),
                        Action::Waiting(step) => {
                            (step.run(call, services).await.map(|()| true), "")
                        }
                        Action::Nothing => (Ok(true), ""),
                    },
                };
            // CEL ignores a term that fails only if the result is the same whatever that term is.
            let stop = match (outcome, call.obstacle.take()) {
                (Ok(has_run), _) => return Ok(has_run),
                (Err(Stop::Failed(_)), Some((side, Obstacle::Unread))) if side == call.side() => {
                    match call.receive(services).await {
                        Ok(()) => continue,
                        Err(stop) => stop,
                    }
                }
                (Err(Stop::Failed(why)), obstacle) => call.failure(why, obstacle),
                (Err(stop), _) => stop,
            };
            return Err(self.stop(call, stop, field));
        }
    }

    fn stop(&self, call: &mut CallState, stop: Stop, field: &str) -> Stop {
        call.stopped_by = self.info.kind;
        let placed = |why: &str| format!("{} {}{field}: {why}", self.scope, self.place());
        match stop {
            Stop::Failed(why) => Stop::Failed(placed(&why)),
            Stop::Refused(refusal) if refusal.reason == UNUSABLE_RESPONSE => {
                unusable_response(placed(refusal.cause.as_deref().unwrap_or_default()))
            }
            other => other,
        }
    }
}
