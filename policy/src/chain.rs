//! One scope's policies, compiled and ready to run.

use keygate_core::FieldError;
use keygate_expression::{Compiler, Expression, Input, Kind, Section};
use smol_str::{SmolStr, ToSmolStr};

use crate::context::{ChainNotes, CompileContext, ItemNotes, Needs, PolicyScope, Provided};
use crate::cors_rule::CorsRule;
use crate::facts::{ApiOutline, OperationOutline};
use crate::item::{Item, NOT_FOR_CORS};
use crate::lists::Policies;
use crate::services::Services;
use crate::state::CallState;
use crate::step::Action;
use crate::stop::Stop;
use crate::table::{AnyPolicy, PolicyInfo};
use crate::token::KeySource;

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
        let mut compiler = Compiler::default();
        let mut compile = |policies, scope, operations| {
            let chain = Chain::compile_in(policies, scope, Some((api, operations)), &mut compiler);
            chain.map_err(|error| error.within("policies"))
        };
        let own = compile(own, PolicyScope::Api(&api.name), &api.operations[..])?;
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
        Self::compile_in(policies, scope, None, &mut Compiler::default())
    }

    fn compile_in(
        policies: &Policies,
        scope: PolicyScope,
        api: Option<(&ApiOutline, &[OperationOutline])>,
        compiler: &mut Compiler,
    ) -> Result<Self, FieldError> {
        let (index, limits, chain, item) = Default::default();
        let section = Section::Inbound;
        let mut context =
            CompileContext { scope, api, section, index, limits, chain, item, compiler };
        let lists = [
            compile_list(Section::Inbound, &policies.inbound, &mut context)?,
            compile_list(Section::Outbound, &policies.outbound, &mut context)?,
            compile_list(Section::OnError, &policies.on_error, &mut context)?,
        ];
        let namespace = match scope {
            PolicyScope::Global => "",
            PolicyScope::Product(name)
            | PolicyScope::Api(name)
            | PolicyScope::Operation(name, _) => name.namespace(),
        };
        Ok(Self { lists, notes: context.chain, namespace: namespace.into() })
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

    pub(crate) fn all(&self) -> impl Iterator<Item = &CompiledPolicy> {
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
    pub(crate) fn place(&self) -> String {
        format!("{}[{}]", self.section.as_str(), self.index)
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

    pub fn variable_set(&self) -> Option<&str> {
        self.notes.provides.as_ref()?.variable()
    }

    /// Returns false if its `when` does not hold.
    pub async fn run(&self, call: &mut CallState, services: &dyn Services) -> Result<bool, Stop> {
        if let Some(when) = &self.when {
            match when.holds(call, &call.budget) {
                Ok(true) => {}
                Ok(false) => return Ok(false),
                Err(error) => return Err(self.stop(call, error.into(), ".when")),
            }
        }
        let outcome = match &self.action {
            Action::Plain(step) => step.run(call),
            Action::Waiting(step) => step.run(call, services).await,
            Action::Nothing => Ok(()),
        };
        outcome.map(|()| true).map_err(|stop| self.stop(call, stop, ""))
    }

    fn stop(&self, call: &mut CallState, stop: Stop, field: &str) -> Stop {
        call.stopped_by = self.info.kind;
        match stop {
            Stop::Failed(why) => {
                Stop::Failed(format!("{} {}{field}: {why}", self.scope, self.place()))
            }
            other => other,
        }
    }
}
