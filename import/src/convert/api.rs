//! An Api, from the one or more of Azure's APIs that share its path.

use std::collections::BTreeSet;

use super::backends::Backends;
use super::context::Context;
use super::fold::{Folded, OperationDraft, fold};
use super::lists::{DIRECTIONS, Lists};
use super::member::key_names;
use super::product::ProductDraft;
use super::roster::ApiPlan;
use super::routing;
use super::secrets::Secrets;
use crate::csharp::quote;
use crate::export::{Fields, Resource};
use crate::finding::{Finding, code};
use crate::openapi::MOST_OPERATIONS;
use crate::policy::{Action, Condition, Cors, Step, USUAL_TIMEOUT, period};
use crate::report::Standing;
use crate::yaml::Yaml;

pub(super) struct ApiDraft {
    pub name: String,
    pub lists: Lists,
    pub operations: Vec<OperationDraft>,
    pub backends: Backends,
    pub notes: Vec<Finding>,
    pub global_notes: Vec<Finding>,
    /// The counters of Azure's that its limits use, each with the scope that has the limit.
    pub counters: Vec<(String, Option<String>, Step)>,
    timeout: u64,
}

impl ApiDraft {
    pub(super) fn new(plan: &ApiPlan, products: &[ProductDraft], context: &Context) -> Self {
        let members: Vec<_> =
            plan.members.iter().map(|member| fold(member, products, context)).collect();
        let place = &plan.members[0].api.own.place;
        let timeouts: BTreeSet<_> =
            members.iter().flat_map(|member| &member.timeouts).copied().collect();
        let (lists, operations, notes, global_notes, counters) = Default::default();
        let (name, timeout) =
            (plan.address.name.clone(), timeouts.last().copied().unwrap_or(USUAL_TIMEOUT));
        let backends = Backends::new(members[0].target.clone());
        let mut draft =
            Self { name, lists, operations, backends, notes, global_notes, counters, timeout };
        draft.join(members);
        if timeouts.len() > 1 {
            draft.notes.push(
                Finding::note(
                    "Its operations have different timeouts, and the Api takes the longest.",
                )
                .at(place),
            );
        }
        if plan.members.len() > 1 {
            let what = "Its versions go by a query parameter, so they are one Api with the \
                        operations of each.";
            draft.notes.push(Finding::note(what).at(place));
        }
        if draft.operations.len() > MOST_OPERATIONS {
            draft.operations.truncate(MOST_OPERATIONS);
            draft.lists.faults.push(
                Finding::new(
                    "Its versions have over 1,000 operations, and only the first are written.",
                    "Give each a path.",
                )
                .at(place),
            );
        }
        if draft.operations.is_empty() {
            draft.lists.inbound.insert(0, Step::not_found(None, place));
            let note =
                Finding::note("It has no operations, so it answers 404 as it did.").at(place);
            draft.notes.extend(draft.lists.faults.is_empty().then_some(note));
        }
        draft.notes.extend(routing::drop_twins(&mut draft.operations, &draft.lists));
        draft.backends.assign(&mut draft.lists, &mut draft.operations);
        routing::bar_detours(&mut draft.operations, place);
        let member = &plan.members[0];
        if member.api.own.flag("subscriptionRequired") == Some(false) {
            let may_guard = |(at, product): &(usize, &ProductDraft)| {
                product.is_open || member.products.contains(at)
            };
            let doubted = products
                .iter()
                .enumerate()
                .filter(|(_, product)| product.doubt.is_some())
                .filter(may_guard);
            draft.lists.faults.extend(doubted.filter_map(|(_, product)| product.doubt.clone()));
        }
        draft.notes.extend(draft.backends.notes(context.library).map(|note| note.at(place)));
        for product in plan.members[0]
            .products
            .iter()
            .map(|at| &products[*at])
            .filter(|product| !product.lists.faults.is_empty())
        {
            draft.notes.push(Finding::note(format!(
                "Calls by way of the Product {} get 501 while that is closed.",
                code(&product.named.name)
            )));
        }
        draft
    }

    /// Each member's policies are for those of its operations that inherit them.
    fn join(&mut self, members: Vec<Folded>) {
        let names = |member: &Folded| {
            member.operations.iter().map(|operation| operation.name.clone()).collect::<Vec<_>>()
        };
        let all: Vec<_> = members.iter().flat_map(names).collect();
        let among = |covered: BTreeSet<&String>| {
            let others: Vec<_> =
                all.iter().filter(|name| !covered.contains(name)).map(|name| quote(name)).collect();
            match &others[..] {
                [] => None,
                [only] => Some(Condition::Holds(format!("operation != {only}"))),
                _ => Some(Condition::Holds(format!("!(operation in [{}])", others.join(", ")))),
            }
        };
        for (direction, stage) in DIRECTIONS.into_iter().enumerate() {
            let mut groups: Vec<(Vec<Step>, BTreeSet<&String>)> = Vec::new();
            for member in &members {
                let own =
                    among(member.operations.iter().map(|operation| &operation.name).collect());
                self.lists.at(stage).extend(
                    member.first.clone().at(stage).iter().map(|step| step.only_if(own.as_ref())),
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
                let when = among(covered);
                self.lists.at(stage).extend(steps.iter().map(|step| step.only_if(when.as_ref())));
            }
        }
        for member in members {
            self.lists.faults.extend(member.lists.faults);
            self.operations.extend(member.operations);
            self.notes.extend(member.notes);
            self.global_notes.extend(member.global_notes);
        }
        let own = self.lists.inbound.iter().map(|step| (None, step));
        let of_operations = self.operations.iter().flat_map(|operation| {
            operation.lists.inbound.iter().map(|step| (Some(operation.name.clone()), step))
        });
        self.counters = own
            .chain(of_operations)
            .filter_map(|(scope, step)| Some((step.shared_counter()?, scope, step.clone())))
            .collect();
    }

    /// Whether a Product may have this `cors` beside the Api's own, which goes if it is of no use.
    pub(super) fn make_way_for(&mut self, wider: &Cors) -> bool {
        self.operations.iter_mut().all(|operation| {
            operation.cors.take_if(
                |step| matches!(&step.action, Action::Cors(own) if own.is_for_azures_portal()),
            );
            operation.cors.as_ref().is_none_or(|step| step.action == Action::Cors(wider.clone()))
        })
    }

    /// Puts each `cors` in its list, and moves up what all operations have in common.
    fn settle(&mut self) {
        let cors = |operation: &OperationDraft| match &operation.cors {
            Some(Step { action: Action::Cors(cors), place, .. }) => {
                Some(Step::new(cors.action(), place))
            }
            _ => None,
        };
        let first = self.operations.first();
        let items = |operation| cors(operation).and_then(|step| step.item());
        if self.operations.iter().all(|operation| items(operation) == first.and_then(items)) {
            self.lists.inbound.splice(..0, first.and_then(cors));
        } else {
            self.operations
                .iter_mut()
                .for_each(|operation| drop(operation.lists.inbound.splice(..0, cors(operation))));
        }
        let first = self.operations.first().filter(|_| self.operations.len() > 1);
        let mut shared = first.map(|first| first.lists.faults.clone()).unwrap_or_default();
        shared.retain(|fault| {
            self.operations.iter().all(|operation| operation.lists.faults.contains(fault))
        });
        for operation in &mut self.operations {
            operation.lists.faults.retain(|fault| !shared.contains(fault));
            operation.lists.settle();
        }
        self.lists.faults.extend(shared);
        self.lists.settle();
    }

    pub(super) fn standing(&self) -> Standing {
        match self.operations.iter().filter(|operation| !operation.lists.faults.is_empty()).count()
        {
            _ if !self.lists.faults.is_empty() => Standing::Closed,
            0 => Standing::Complete,
            all if all == self.operations.len() => Standing::Closed,
            _ => Standing::Partial,
        }
    }

    /// What keygate would refuse is left out, and the Api closed.
    pub(super) fn spec(
        &mut self,
        plan: &ApiPlan,
        home: &str,
        secrets: &mut Secrets,
        context: &Context,
    ) -> Yaml {
        let own = &plan.members[0].api.own;
        let [header, query] = key_names(own);
        let [usual_header, usual_query] = key_names(&Resource::default()).map(String::from);
        let names = Yaml::map()
            .with_some("header", (!header.eq_ignore_ascii_case(&usual_header)).then_some(header))
            .with_some("query", (query != usual_query).then_some(query));
        let mut names = Yaml::map().with_any("subscriptionKeyParameterNames", names);
        if context.library.schema.check_api(&names).is_err() {
            names = Yaml::map();
            self.lists.faults.push(
                Finding::new(
                    "keygate does not take the names of its key's header and parameter.",
                    "Choose others.",
                )
                .at(&own.place),
            );
        }
        self.settle();
        let is_open = own.flag("subscriptionRequired") == Some(false);
        // An Api at the root is in keygate's namespace, apart from its Products and Subscriptions.
        let consent = (home != plan.address.namespace).then(|| {
            Yaml::of("from", "Selector").with(
                "selector",
                Yaml::of("matchLabels", Yaml::of("kubernetes.io/metadata.name", home)),
            )
        });
        let head = Yaml::map()
            .with_any("displayName", context.prose(own, "displayName", 512))
            .with_any("description", context.prose(own, "description", 16_384))
            .with("path", &plan.path);
        let access = Yaml::map()
            .with_some("subscriptionRequired", is_open.then_some(false))
            .with_some("onInvalidKey", is_open.then_some("Ignore"))
            .and(names)
            .with_some("timeout", (self.timeout != USUAL_TIMEOUT).then(|| period(self.timeout)))
            .with_some("allowedProducts", consent.clone())
            .with_some("allowedSubscribers", consent);
        let whole = |this: &Self, secrets: &mut Secrets| {
            head.clone()
                .and(this.backends.yaml(&plan.address, secrets))
                .and(access.clone())
                .and(this.policies(context))
        };
        let spec = whole(self, secrets);
        let Err(why) = context.library.schema.check_api(&spec) else { return spec };
        let what = format!(
            "keygate does not take it, so its operations and policies are left out: {}.",
            code(&why)
        );
        self.lists = Lists {
            faults: vec![Finding::new(what, "Write them within keygate's rules.").at(&own.place)],
            ..Lists::default()
        };
        self.operations.clear();
        self.backends = self.backends.bare();
        whole(self, secrets)
    }

    fn policies(&self, context: &Context) -> Yaml {
        let hide = |text: &str| context.library.known.hide(text);
        let operation = |own: &OperationDraft| {
            Yaml::of("name", &own.name)
                .with("method", &own.route.method)
                .with("urlTemplate", &own.route.template)
                .with_any("policies", own.lists.yaml("operation", &hide))
        };
        Yaml::map()
            .with_any("policies", self.lists.yaml("API", &hide))
            .with_any("operations", self.operations.iter().map(operation).collect::<Vec<_>>())
    }
}
