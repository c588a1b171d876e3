//! A Product, with its own policies.

use std::collections::BTreeMap;

use super::context::Context;
use super::lists::{DIRECTIONS, Lists, clash};
use super::roster::{ProductPlan, Roster};
use crate::csharp::{Named, Setting, Variable};
use crate::export::Fields;
use crate::finding::{Finding, code};
use crate::markers::OPEN_START;
use crate::policy::{self, Action, Policy, Stage, Step};
use crate::yaml::Yaml;

pub(super) struct ProductDraft {
    pub named: Named,
    pub is_open: bool,
    /// Set if it may be open with policies, and which calls those guard cannot be read.
    pub doubt: Option<Finding>,
    /// Where the global policy has to run in the midst of it, that is written in, in place of `<base />`.
    pub policy: Policy,
    pub variables: BTreeMap<String, Variable>,
    pub lists: Lists,
    pub notes: Vec<Finding>,
}

impl ProductDraft {
    pub(super) fn new(plan: &ProductPlan, roster: &Roster, context: &Context) -> Self {
        let library = context.library;
        let apis: Vec<_> = plan
            .apis
            .iter()
            .map(|(api, member)| roster.apis[*api].members[*member].named.clone())
            .collect();
        let mut setting = Setting {
            apis: &apis,
            products: std::slice::from_ref(&plan.named),
            is_in_product: true,
            may_have_no_key: plan.is_open(),
            keeps_subscription_ids: context.keeps_subscription_ids,
            ..Setting::default()
        };
        let global = policy::translate(
            library.estate.service.policy.as_ref(),
            "global",
            library,
            &mut setting,
            &[],
        );
        let inherited = setting.variables.clone();
        let mut policy = policy::translate(
            plan.product.own.policy.as_ref(),
            "product",
            library,
            &mut setting,
            &[],
        );
        setting.variables.retain(|name, variable| inherited.get(name) != Some(variable));
        let mut lists = Lists {
            faults: plan.faults.iter().chain(policy.faults()).cloned().collect(),
            ..Lists::default()
        };
        for stage in DIRECTIONS {
            let (own, wider) = (&mut policy.0[stage as usize], global.at(stage));
            let steps: Vec<_> = wider
                .steps()
                .filter(|step| !matches!(step.action, Action::Cors(_)))
                .cloned()
                .collect();
            if own.has_base && wider.faults.is_empty() && clash(&steps, own.after.iter()).is_some()
            {
                own.after.splice(..0, steps);
                own.has_base = false;
            }
            lists.at(stage).extend(own.steps().cloned());
        }
        let backend = policy.at(Stage::Backend);
        if backend.steps().count() + usize::from(backend.has_base) != 1
            && !lists.inbound.iter().any(Step::always_answers)
        {
            let what = "Its `backend` section forwards a call twice, or not at all.";
            lists.faults.push(
                Finding::new(what, "If the backend is not to be called, write a `returnResponse`.")
                    .at(&plan.product.own.place),
            );
        }
        let own = &plan.product.own;
        let may_be_open = plan.is_open()
            || !own.properties.is_object()
            || own.text("subscriptionRequired").contains(OPEN_START);
        let doubt = own.doubts(&["subscriptionRequired"]).into_iter().next();
        let doubt = doubt.filter(|_| may_be_open && !policy.only_inherits()).map(|fault| {
            let what = format!(
                "Calls with no key may have run the policies of the product {}, which cannot be \
                 read whole.",
                code(&own.id)
            );
            Finding { what, ..fault }
        });
        let notes = plan.notes.iter().chain(policy.notes()).cloned().collect();
        Self {
            named: plan.named.clone(),
            is_open: plan.is_open(),
            doubt,
            policy,
            variables: setting.variables,
            lists,
            notes,
        }
    }

    /// `subscribers` is the most that one owner has.
    pub(super) fn spec(
        &mut self,
        plan: &ProductPlan,
        roster: &Roster,
        subscribers: u64,
        context: &Context,
    ) -> Yaml {
        let own = &plan.product.own;
        let mut apis: Vec<_> =
            plan.apis.iter().map(|(api, _)| &roster.apis[*api].address).collect();
        apis.sort();
        apis.dedup();
        if apis.len() > 2_000 {
            apis.truncate(2_000);
            self.lists.faults.push(
                Finding::new(
                    "It has over 2,000 APIs, and only the first are written.",
                    "Split it.",
                )
                .at(&own.place),
            );
            self.lists.settle();
        }
        let limit =
            own.number("subscriptionsLimit").filter(|limit| !self.is_open && *limit <= 1_000_000);
        if let Some(limit) = limit.filter(|limit| subscribers > *limit) {
            let what = format!(
                "`subscriptionsLimit` is raised from {limit} to {subscribers}, since one owner has that many."
            );
            self.notes.push(
                Finding::new(what, "Lower it once they are Active, which displaces none.")
                    .at(&own.place),
            );
        }
        Yaml::map()
            .with_any("displayName", context.prose(own, "displayName", 512))
            .with_any("description", context.prose(own, "description", 16_384))
            .with_any("terms", context.prose(own, "terms", 65_536))
            .with_any(
                "apis",
                apis.iter().map(|api| api.seen_from(&plan.address.namespace)).collect::<Vec<_>>(),
            )
            .with_some(
                "published",
                own.text("state").eq_ignore_ascii_case("published").then_some(true),
            )
            .with_some("subscriptionRequired", self.is_open.then_some(false))
            .with_some("approvalRequired", plan.needs_approval().then_some(true))
            .with_some("subscriptionsLimit", limit.map(|limit| limit.max(subscribers)))
            .with_some(
                "portal",
                context.options.portal_namespace.as_ref().map(|_| self.portal(plan)),
            )
            .with_any(
                "policies",
                self.lists.yaml("product", &|text| context.library.known.hide(text)),
            )
    }

    fn portal(&mut self, plan: &ProductPlan) -> Yaml {
        let groups = &plan.product.groups;
        if groups.contains("guests") {
            return Yaml::of("visibleTo", "Everyone");
        } else if groups.contains("developers") {
            return Yaml::map();
        }
        let mut named: Vec<_> = groups
            .iter()
            .filter(|group| (1..=256).contains(&group.len()))
            .take(64)
            .cloned()
            .collect();
        named.extend(named.is_empty().then(|| "administrators".into()));
        let what = "`portal.groups` has Azure's ids for the groups.";
        self.notes.push(
            Finding::new(what, "Write them as your OpenID provider names them.")
                .at(&plan.product.own.place),
        );
        Yaml::of("visibleTo", "Groups").with("groups", named)
    }
}
