//! Builds an Api from the Azure APIs that share its path.

use std::collections::BTreeSet;

use super::backends::Backends;
use super::context::ConversionContext;
use super::fold::{FoldedApi, OperationDraft, fold};
use super::lists::{DIRECTIONS, PolicyLists, cors_options};
use super::member::key_names;
use super::name_plan::ApiPlan;
use super::product::ProductDraft;
use super::routing;
use super::secrets::Secrets;
use crate::csharp::quote;
use crate::export::{Fields, Resource};
use crate::finding::{Finding, Location, code_span};
use crate::openapi::MAX_OPERATIONS;
use crate::policy::{Condition, Cors, DEFAULT_TIMEOUT, Step, period};
use crate::report::ImportStatus;
use crate::yaml::Yaml;

pub(super) struct ApiDraft {
    pub name: String,
    pub lists: PolicyLists,
    pub operations: Vec<OperationDraft>,
    pub backends: Backends,
    pub notes: Vec<Finding>,
    pub global_notes: Vec<Finding>,
    pub has_token_limit: bool,
    /// Whether a call may meet `cors` policies that differ.
    pub has_several_cors: bool,
    timeout: u64,
}

impl ApiDraft {
    pub(super) fn new(
        plan: &ApiPlan,
        products: &[ProductDraft],
        context: &ConversionContext,
    ) -> Self {
        let members: Vec<_> =
            plan.members.iter().map(|member| fold(member, products, context)).collect();
        let location = &plan.members[0].api.resource.location;
        let timeouts: BTreeSet<_> =
            members.iter().flat_map(|member| &member.timeouts).copied().collect();
        let (lists, operations, notes, global_notes, has_token_limit, has_several_cors) =
            Default::default();
        let (name, timeout) =
            (plan.object.name.clone(), timeouts.last().copied().unwrap_or(DEFAULT_TIMEOUT));
        let backends = Backends::new(members[0].target.clone());
        let mut draft = Self {
            name,
            lists,
            operations,
            backends,
            notes,
            global_notes,
            has_token_limit,
            has_several_cors,
            timeout,
        };
        draft.join(members);
        if timeouts.len() > 1 {
            draft.notes.push(
                Finding::note(
                    "Its operations have different timeouts, and the Api takes the longest.",
                )
                .at(location),
            );
        }
        if plan.members.len() > 1 {
            let message = "Its versions go by a query parameter, so they are one Api with the \
                        operations of each.";
            draft.notes.push(Finding::note(message).at(location));
        }
        if draft.operations.len() > MAX_OPERATIONS {
            draft.operations.truncate(MAX_OPERATIONS);
            draft.lists.errors.push(
                Finding::new(
                    "Its versions have over 1,000 operations, and only the first are written.",
                    "Give each a path.",
                )
                .at(location),
            );
        }
        if draft.operations.is_empty() {
            draft.lists.inbound.insert(0, Step::not_found(None, location));
            let note =
                Finding::note("It has no operations, so it answers 404 as it did.").at(location);
            draft.notes.extend(draft.lists.errors.is_empty().then_some(note));
        }
        draft.notes.extend(routing::drop_duplicates(&mut draft.operations, &draft.lists));
        draft.backends.assign(&mut draft.lists, &mut draft.operations);
        routing::block_fallthrough(&mut draft.operations, location);
        let member = &plan.members[0];
        if member.api.resource.flag("subscriptionRequired") == Some(false) {
            let may_guard = |(at, product): &(usize, &ProductDraft)| {
                product.is_open || member.products.contains(at)
            };
            let unreadable = products
                .iter()
                .enumerate()
                .filter(|(_, product)| product.open_access_error.is_some())
                .filter(may_guard);
            draft
                .lists
                .errors
                .extend(unreadable.filter_map(|(_, product)| product.open_access_error.clone()));
        }
        draft.notes.extend(draft.backends.notes(context.resources).map(|note| note.at(location)));
        draft
    }

    /// Merges the members into this Api. A member's policies get a `when`, so that they only run
    /// for the member's operations that inherit them.
    fn join(&mut self, members: Vec<FoldedApi>) {
        let names = |member: &FoldedApi| {
            member.operations.iter().map(|operation| operation.name.clone()).collect::<Vec<_>>()
        };
        let all: Vec<_> = members.iter().flat_map(names).collect();
        let only_for = |covered: BTreeSet<&String>| {
            let others: Vec<_> =
                all.iter().filter(|name| !covered.contains(name)).map(|name| quote(name)).collect();
            match &others[..] {
                [] => None,
                [only] => Some(Condition::Cel(format!("operation != {only}"))),
                _ => Some(Condition::Cel(format!("!(operation in [{}])", others.join(", ")))),
            }
        };
        for (direction, stage) in DIRECTIONS.into_iter().enumerate() {
            let mut groups: Vec<(Vec<Step>, BTreeSet<&String>)> = Vec::new();
            for member in &members {
                let condition =
                    only_for(member.operations.iter().map(|operation| &operation.name).collect());
                self.lists.at(stage).extend(
                    member
                        .first
                        .clone()
                        .at(stage)
                        .iter()
                        .map(|step| step.only_if(condition.as_ref())),
                );
                let covered = member
                    .operations
                    .iter()
                    .filter(|operation| operation.inherits[direction][0])
                    .map(|operation| &operation.name);
                let steps = std::mem::take(member.lists.clone().at(stage));
                match groups.iter_mut().find(|(earlier, _)| {
                    earlier.iter().map(Step::item).eq(steps.iter().map(Step::item))
                }) {
                    Some((_, names)) => names.extend(covered),
                    None => groups.push((steps, covered.collect())),
                }
            }
            for (steps, covered) in groups {
                let when = only_for(covered);
                self.lists.at(stage).extend(steps.iter().map(|step| step.only_if(when.as_ref())));
            }
        }
        for member in members {
            self.lists.errors.extend(member.lists.errors);
            self.operations.extend(member.operations);
            self.notes.extend(member.notes);
            self.global_notes.extend(member.global_notes);
        }
    }

    pub(super) fn all_lists(&mut self) -> impl Iterator<Item = &mut PolicyLists> {
        self.operations.iter_mut().map(|operation| &mut operation.lists).chain([&mut self.lists])
    }

    /// Azure leaves a preflight to such an operation.
    pub(super) fn has_options_operation(&self) -> bool {
        self.operations.iter().any(|operation| operation.route.method == "OPTIONS")
    }

    /// The field `llm`, for an Api under a token limit. Its operations' paths tell the format.
    fn llm(&mut self) -> Option<Yaml> {
        (self.has_token_limit || self.all_lists().any(|lists| lists.counts_tokens()))
            .then_some(())?;
        let has = |part: &str| {
            self.operations.iter().any(|own| own.route.template.to_lowercase().contains(part))
        };
        let format = match () {
            () if has("generatecontent") => "Gemini",
            () if has("/messages") && !has("completions") && !has("/threads") => "Anthropic",
            () => "OpenAI",
        };
        self.notes.push(Finding::new(
            format!("Its tokens are counted in the format `{format}`."),
            "Check `llm.format`.",
        ));
        Some(Yaml::of("format", format))
    }

    /// Puts each `cors` in its policy list. A `cors` or an error that all operations share moves up
    /// to the Api.
    fn finalize(&mut self, location: &Location) {
        let is_one_of_several =
            self.has_several_cors || self.operations.iter().any(|own| own.cors.len() > 1);
        let options = cors_options(is_one_of_several, self.has_options_operation());
        let fields =
            |operation: &OperationDraft| Vec::from_iter(operation.cors.iter().map(Cors::fields));
        match self.operations.first() {
            Some(first) if self.operations.iter().all(|own| fields(own) == fields(first)) => {
                self.lists.add_cors(&first.cors, &options, location)
            }
            _ => self
                .operations
                .iter_mut()
                .for_each(|own| own.lists.add_cors(&own.cors, &options, location)),
        }
        let first = self.operations.first().filter(|_| self.operations.len() > 1);
        let mut shared = first.map(|first| first.lists.errors.clone()).unwrap_or_default();
        shared.retain(|error| {
            self.operations.iter().all(|operation| operation.lists.errors.contains(error))
        });
        for operation in &mut self.operations {
            operation.lists.errors.retain(|error| !shared.contains(error));
            operation.lists.finalize(&mut self.notes);
        }
        self.lists.errors.extend(shared);
        self.lists.finalize(&mut self.notes);
    }

    pub(super) fn status(&self) -> ImportStatus {
        match self.operations.iter().filter(|operation| !operation.lists.errors.is_empty()).count()
        {
            _ if !self.lists.errors.is_empty() => ImportStatus::Closed,
            0 => ImportStatus::Complete,
            all if all == self.operations.len() => ImportStatus::Closed,
            _ => ImportStatus::Partial,
        }
    }

    /// The Api's `spec`. Fields that keygate would refuse are left out, and the Api is then closed.
    pub(super) fn spec(
        &mut self,
        plan: &ApiPlan,
        product_namespace: &str,
        secrets: &mut Secrets,
        context: &ConversionContext,
    ) -> Yaml {
        let resource = &plan.members[0].api.resource;
        let [header, query] = key_names(resource);
        let [default_header, default_query] = key_names(&Resource::default()).map(String::from);
        let names = Yaml::map()
            .with_some("header", (!header.eq_ignore_ascii_case(&default_header)).then_some(header))
            .with_some("query", (query != default_query).then_some(query));
        let mut names = Yaml::map().with_nonempty("subscriptionKeyParameterNames", names);
        if context.resources.schema.check_api(&names).is_err() {
            names = Yaml::map();
            self.lists.errors.push(
                Finding::new(
                    "keygate does not take the names of its key's header and parameter.",
                    "Choose others.",
                )
                .at(&resource.location),
            );
        }
        self.all_lists().for_each(|lists| secrets.name_in(lists, &plan.object));
        self.finalize(&resource.location);
        let is_open = resource.flag("subscriptionRequired") == Some(false);
        // An Api at the root is in keygate's namespace, apart from its Products and Subscriptions.
        let allowed_namespaces = (product_namespace != plan.object.namespace).then(|| {
            Yaml::of("from", "Selector").with(
                "selector",
                Yaml::of("matchLabels", Yaml::of("kubernetes.io/metadata.name", product_namespace)),
            )
        });
        let head = Yaml::map()
            .with_nonempty("displayName", context.prose(resource, "displayName", 512))
            .with_nonempty("description", context.prose(resource, "description", 16_384))
            .with("path", &plan.path);
        let access = Yaml::map()
            .with_some("subscriptionRequired", is_open.then_some(false))
            .with_some("onInvalidKey", is_open.then_some("Ignore"))
            .and(names)
            .with_some("timeout", (self.timeout != DEFAULT_TIMEOUT).then(|| period(self.timeout)))
            .with_some("llm", self.llm())
            .with_some("allowedProducts", allowed_namespaces.clone())
            .with_some("allowedSubscribers", allowed_namespaces);
        let build_spec = |this: &Self, secrets: &mut Secrets| {
            head.clone()
                .and(this.backends.yaml(&plan.object, secrets))
                .and(access.clone())
                .and(this.policies(context))
        };
        let spec = build_spec(self, secrets);
        let Err(reason) = context.resources.schema.check_api(&spec) else { return spec };
        let message = format!(
            "keygate does not take it, so its operations and policies are left out: {}.",
            code_span(&reason)
        );
        self.lists = PolicyLists {
            errors: vec![
                Finding::new(message, "Write them within keygate's rules.").at(&resource.location),
            ],
            ..PolicyLists::default()
        };
        self.operations.clear();
        self.backends = self.backends.url_only();
        build_spec(self, secrets)
    }

    fn policies(&self, context: &ConversionContext) -> Yaml {
        let hide = |text: &str| context.resources.known_secrets.hide(text);
        let operation = |draft: &OperationDraft| {
            Yaml::of("name", &draft.name)
                .with("method", &draft.route.method)
                .with("urlTemplate", &draft.route.template)
                .with_nonempty("policies", draft.lists.yaml("operation", &hide))
        };
        Yaml::map()
            .with_nonempty("policies", self.lists.yaml("API", &hide))
            .with_nonempty("operations", self.operations.iter().map(operation).collect::<Vec<_>>())
    }
}
