//! Folds Azure's scopes into keygate's, for one API.
//!
//! Azure runs an operation's policies up to `<base />`, then the API's, the product's and the global
//! ones likewise, and then the rest from the widest. keygate runs the Product's, the Api's and the
//! operation's. So the global ones go into the Api, a scope that is not inherited gets a `when`, and
//! whatever would change places has to be indifferent to that.

use std::collections::BTreeSet;

use super::context::Context;
use super::course::{self, Way};
use super::lists::{DIRECTIONS, Lists, clash, out_of_order};
use super::member::Member;
use super::outline::Operation;
use super::product::ProductDraft;
use crate::csharp::{Setting, quote};
use crate::export::Fields;
use crate::finding::{Finding, code};
use crate::policy::{self, Action, Condition, Policy, Stage, Step, Target};
use crate::route::Route;

pub(super) struct OperationDraft {
    pub name: String,
    pub route: Route,
    /// For one with policies of its own, its route without the query fields that are presumed.
    pub without_presumed: Option<Route>,
    pub lists: Lists,
    /// None if it never forwards.
    pub ways: Vec<Way>,
    pub cors: Option<Step>,
    /// For each direction, whether it inherits from the API, and whether from the product.
    pub inherits: [[bool; 2]; 2],
}

/// An API's own lists and operations, with the global policy in them.
#[derive(Default)]
pub(super) struct Folded {
    /// Steps that come before all else, whatever an operation inherits.
    pub first: Lists,
    pub lists: Lists,
    pub operations: Vec<OperationDraft>,
    pub target: Target,
    pub timeouts: BTreeSet<u64>,
    pub notes: Vec<Finding>,
    /// Those of its notes that are about the global policy.
    pub global_notes: Vec<Finding>,
}

struct Scopes<'a> {
    global: Policy,
    api: Policy,
    products: Vec<&'a ProductDraft>,
    /// Why the API's own backend cannot be used, if it cannot.
    no_backend: Finding,
    has_no_url: bool,
}

pub(super) fn fold(member: &Member, products: &[ProductDraft], context: &Context) -> Folded {
    let (library, own, outline) = (context.library, &member.api.own, &member.outline);
    let products: Vec<_> = member.products.iter().map(|at| &products[*at]).collect();
    let named_products: Vec<_> = products.iter().map(|product| product.named.clone()).collect();
    let examples: Vec<_> =
        outline.operations.iter().map(|operation| operation.examples.clone()).collect();
    let mut setting = Setting {
        apis: std::slice::from_ref(&member.named),
        products: &named_products,
        operations: &member.named.operations,
        may_have_no_key: own.flag("subscriptionRequired") == Some(false)
            || products.iter().any(|product| product.is_open),
        keeps_subscription_ids: context.keeps_subscription_ids,
        ..Setting::default()
    };
    let global = policy::translate(
        library.estate.service.policy.as_ref(),
        "global",
        library,
        &mut setting,
        &examples,
    );
    setting.variables.extend(products.iter().flat_map(|product| product.variables.clone()));
    let api = policy::translate(own.policy.as_ref(), "api", library, &mut setting, &examples);

    let no_url = Finding::new(
        "It has no backend's address.",
        "Write `serviceUrl`. APIOps may have it in a configuration file.",
    );
    let url =
        Some(own.text("serviceUrl")).filter(|url| !url.trim().is_empty()).ok_or(no_url.clone());
    let target = url.and_then(|url| Target::at(&library.values.write_in(url, false)?, library));
    let no_backend = target.as_ref().err().cloned().unwrap_or(no_url).at(&own.place);
    let scopes = Scopes {
        global,
        api,
        products,
        no_backend,
        has_no_url: own.text("serviceUrl").trim().is_empty(),
    };
    let mut folded = Folded {
        target: target.unwrap_or_default(),
        notes: outline.notes.clone(),
        ..Folded::default()
    };
    folded.first.inbound.clone_from(&outline.guards);
    folded
        .lists
        .faults
        .extend(outline.faults.iter().chain(&library.estate.service.faults).cloned());
    folded.add_api(&scopes);
    for (at, operation) in outline.operations.iter().enumerate() {
        let parameters = operation.route.parameters();
        let mut setting = Setting {
            operations: &member.named.operations[at..=at],
            parameters: Some(&parameters),
            ..setting.clone()
        };
        let policy = policy::translate(
            operation.policy,
            "operation",
            library,
            &mut setting,
            &examples[at..=at],
        );
        folded.add_operation(&member.named.operations[at].name, operation, &policy, &scopes);
    }
    folded.close_if_nothing_works(&scopes.no_backend);
    for stray in &outline.strays {
        let policy = policy::translate(
            stray.policy.as_ref(),
            "operation",
            library,
            &mut setting.clone(),
            &[],
        );
        if !policy.only_inherits() || !stray.faults.is_empty() {
            let what = format!(
                "The operation {} has a policy, and is none of those that are written.",
                code(&stray.id)
            );
            folded.lists.faults.push(
                Finding::new(what, "Find the calls that it was for, and write it there.")
                    .at(&stray.place),
            );
        } else if !stray.properties.is_object() {
            folded.notes.push(
                Finding::note(format!(
                    "The operation {} is not in the specification, and is left out.",
                    code(&stray.id)
                ))
                .at(&stray.place),
            );
        }
    }
    folded
}

impl Folded {
    fn add_api(&mut self, Scopes { global, api, products, .. }: &Scopes) {
        self.lists.faults.extend(api.faults().cloned());
        self.notes.extend(api.notes().cloned());
        for stage in Stage::ALL.into_iter().filter(|stage| api.at(*stage).has_base) {
            self.lists.faults.extend(global.at(stage).faults.iter().cloned());
            self.global_notes.extend(global.at(stage).notes.iter().cloned());
        }
        for stage in DIRECTIONS {
            let (own, mut list) = (api.at(stage), api.at(stage).before.clone());
            if own.has_base {
                let wider: Vec<_> = global.at(stage).steps().cloned().collect();
                let (inheriting, apart): (Vec<&&ProductDraft>, Vec<_>) =
                    products.iter().partition(|product| product.policy.at(stage).has_base);
                let apart: Vec<_> = apart
                    .iter()
                    .map(|product| format!("!{}", Condition::named("product", &product.named.name)))
                    .collect();
                let when = (!apart.is_empty()).then(|| Condition::Holds(apart.join(" && ")));
                list.extend(wider.iter().map(|step| step.only_if(when.as_ref())));
                let late = clash(
                    &wider,
                    inheriting.iter().flat_map(|product| &product.policy.at(stage).after),
                );
                let early = clash(
                    &own.before,
                    products.iter().flat_map(|product| product.policy.at(stage).steps()),
                );
                self.lists.faults.extend(late.or(early).map(out_of_order));
            }
            list.extend(own.after.iter().cloned());
            *self.lists.at(stage) = list;
        }
    }

    fn add_operation(
        &mut self,
        name: &str,
        operation: &Operation,
        policy: &Policy,
        scopes: &Scopes,
    ) {
        let mut lists = Lists {
            faults: operation.faults.iter().chain(policy.faults()).cloned().collect(),
            ..Lists::default()
        };
        self.notes.extend(policy.notes().cloned());
        let inherits = DIRECTIONS.map(|stage| {
            [policy.at(stage).has_base, policy.at(stage).has_base && scopes.api.at(stage).has_base]
        });
        for (stage, [from_api, from_product]) in DIRECTIONS.into_iter().zip(inherits) {
            let own = policy.at(stage);
            let of_products = scopes
                .products
                .iter()
                .filter(|_| from_product)
                .flat_map(|product| product.policy.at(stage).steps());
            lists.faults.extend(clash(&own.before, of_products).map(out_of_order));
            if from_api && clash(&own.before, self.lists.at(stage).iter()).is_some() {
                let when = Condition::Is("operation".into(), quote(name));
                self.first
                    .at(stage)
                    .extend(own.before.iter().map(|step| step.only_if(Some(&when))));
            } else {
                lists.at(stage).clone_from(&own.before);
            }
            lists.at(stage).extend(own.after.iter().cloned());
        }
        let inbound = course::steps(&[policy, &scopes.api, &scopes.global], Stage::Inbound);
        lists.inbound.extend(course::kept_fields(&operation.presumed, &inbound));
        let cors = course::one_cors(&inbound, &mut lists.faults);
        let is_closed = !lists.faults.is_empty() || !self.lists.faults.is_empty();
        let ways = match self.ways(operation, policy, scopes) {
            Ok(ways) => ways,
            // What was not translated may be just what is missing.
            Err(_) if is_closed => Vec::new(),
            Err(fault) => {
                lists.faults.push(fault.at(&operation.place));
                Vec::new()
            }
        };
        let without_presumed =
            (!operation.presumed.is_empty() && !policy.only_inherits()).then(|| {
                let mut bare = operation.route.clone();
                operation
                    .presumed
                    .iter()
                    .for_each(|name| bare.forget(&format!("{name}={{{name}}}")));
                bare
            });
        self.operations.push(OperationDraft {
            name: name.into(),
            route: operation.route.clone(),
            without_presumed,
            lists,
            ways,
            cors,
            inherits,
        });
    }

    /// An operation with no backend failed in Azure too. But if all have none, the address is
    /// probably given when the export is deployed.
    fn close_if_nothing_works(&mut self, no_backend: &Finding) {
        let is_lost = |own: &&OperationDraft| {
            !own.ways.is_empty() && own.ways.iter().all(|way| way.target.url.is_empty())
        };
        let lost: Vec<_> = self
            .operations
            .iter()
            .filter(is_lost)
            .filter(|own| own.lists.faults.is_empty())
            .collect();
        if lost.is_empty() || !self.lists.faults.is_empty() {
        } else if lost.len() == self.operations.len() {
            self.lists.faults.push(no_backend.clone());
        } else {
            let what = |own: &OperationDraft| {
                format!(
                    "The operation {} has no backend's address, and fails as it did: with 502, where Azure gave 500.",
                    code(&own.name)
                )
            };
            self.notes.extend(
                lost.into_iter().map(|own| Finding { what: what(own), ..no_backend.clone() }),
            );
        }
    }

    /// For calls with no product, and then for those of each product that makes a difference.
    fn ways(
        &mut self,
        operation: &Operation,
        policy: &Policy,
        scopes: &Scopes,
    ) -> Result<Vec<Way>, Finding> {
        let usual = self.follow(&[policy, &scopes.api, &scopes.global], operation, scopes)?;
        let (mut special, mut others) = (Vec::new(), Vec::new());
        for product in scopes
            .products
            .iter()
            .filter(|product| product.lists.faults.is_empty() && !product.policy.only_inherits())
        {
            let own = self.follow(
                &[policy, &scopes.api, &product.policy, &scopes.global],
                operation,
                scopes,
            )?;
            if own != usual && !own.is_empty() {
                let is_own = Condition::named("product", &product.named.name);
                others.push(Condition::Holds(format!("!{is_own}")));
                special.extend(own.into_iter().map(|way| Way {
                    when: [vec![Condition::Holds(is_own.clone())], way.when].concat(),
                    ..way
                }));
            }
        }
        let usual = usual.into_iter().map(|way| match way.when.is_empty() {
            true => way,
            false => Way { when: [others.clone(), way.when].concat(), ..way },
        });
        Ok(usual.chain(special).collect())
    }

    fn follow(
        &mut self,
        path: &[&Policy],
        operation: &Operation,
        scopes: &Scopes,
    ) -> Result<Vec<Way>, Finding> {
        let (mut inbound, parameters) =
            (course::steps(path, Stage::Inbound), operation.route.parameters());
        if let Some(last) = inbound.iter().position(|step| step.always_answers()) {
            return course::verify(&inbound[..=last], &parameters).map(|()| Vec::new());
        }
        let ways = course::ways(&inbound, &self.target)?;
        inbound.extend(course::steps(path, Stage::Outbound));
        course::verify(&inbound, &parameters)?;
        let [Step { action: Action::Forward(seconds), .. }] =
            course::steps(path, Stage::Backend)[..]
        else {
            let what = "Its `backend` sections forward a call twice, or not at all.";
            return Err(Finding::new(
                what,
                "If the backend is not to be called, write a `returnResponse`.",
            ));
        };
        self.timeouts.insert(*seconds);
        if !scopes.has_no_url && ways.iter().any(|way| way.target.url.is_empty()) {
            return Err(scopes.no_backend.clone());
        }
        Ok(ways)
    }
}
