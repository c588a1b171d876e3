//! Builds a Product and its policies.

use std::collections::BTreeMap;

use super::context::ConversionContext;
use super::lists::{DIRECTIONS, PolicyLists, first_order_conflict};
use super::name_plan::{NamePlan, ProductPlan};
use crate::csharp::{NamedResource, TranslationContext, Variable};
use crate::export::Fields;
use crate::finding::{Finding, code_span};
use crate::markers::UNRESOLVED_START;
use crate::policy::{self, Action, Policy, Stage, Step};
use crate::yaml::Yaml;

pub(super) struct ProductDraft {
    pub named: NamedResource,
    pub is_open: bool,
    /// Set if the product has policies and may need no subscription, but its settings cannot be
    /// read. The error closes the Apis whose keyless calls those policies may have guarded.
    pub open_access_error: Option<Finding>,
    /// The product's policy. If the global policies have to run in the middle of a section, they
    /// are inlined in place of its `<base />`.
    pub policy: Policy,
    pub variables: BTreeMap<String, Variable>,
    pub lists: PolicyLists,
    pub notes: Vec<Finding>,
}

impl ProductDraft {
    pub(super) fn new(
        plan: &ProductPlan,
        name_plan: &NamePlan,
        context: &ConversionContext,
    ) -> Self {
        let resources = context.resources;
        let apis: Vec<_> = plan
            .apis
            .iter()
            .map(|(api, member)| name_plan.apis[*api].members[*member].named.clone())
            .collect();
        let mut translation_context = TranslationContext {
            apis: &apis,
            products: std::slice::from_ref(&plan.named),
            is_in_product: true,
            may_have_no_key: plan.is_open(),
            estate: context.estate.clone(),
            ..TranslationContext::default()
        };
        let global = policy::translate(
            resources.export.service.policy.as_ref(),
            "global",
            resources,
            &mut translation_context,
            &[],
        );
        let inherited = translation_context.variables.clone();
        let mut policy = policy::translate(
            plan.product.resource.policy.as_ref(),
            "product",
            resources,
            &mut translation_context,
            &[],
        );
        translation_context
            .variables
            .retain(|name, variable| inherited.get(name) != Some(variable));
        let mut lists = PolicyLists {
            errors: plan.errors.iter().chain(policy.errors()).cloned().collect(),
            ..PolicyLists::default()
        };
        for stage in DIRECTIONS {
            let (section, wider) = (&mut policy.0[stage as usize], global.at(stage));
            let steps: Vec<_> = wider
                .steps()
                .filter(|step| !matches!(step.action, Action::Cors(_)))
                .cloned()
                .collect();
            if section.has_base
                && wider.errors.is_empty()
                && first_order_conflict(&steps, section.after.iter()).is_some()
            {
                section.after.splice(..0, steps);
                section.has_base = false;
            }
            lists.at(stage).extend(section.steps().cloned());
        }
        let backend = policy.at(Stage::Backend);
        let forwards =
            backend.steps().filter(|step| matches!(step.action, Action::Forward(_))).count();
        let has_own = |policy: &Policy| {
            policy
                .at(Stage::Backend)
                .steps()
                .any(|step| step.kind().is_some() && !step.is_dispensable())
        };
        if (forwards + usize::from(backend.has_base) != 1 || has_own(&policy))
            && !lists.inbound.iter().any(Step::always_responds)
        {
            let message = "Its `backend` section forwards a call twice or not at all, or does more than choose a backend.";
            lists.errors.push(
                Finding::new(
                    message,
                    "If the backend is not to be called, write a `returnResponse`.",
                )
                .at(&plan.product.resource.location),
            );
        }
        let resource = &plan.product.resource;
        let may_be_open = plan.is_open()
            || !resource.properties.is_object()
            || resource.text("subscriptionRequired").contains(UNRESOLVED_START);
        let open_access_error = resource.errors_in(&["subscriptionRequired"]).into_iter().next();
        let open_access_error = open_access_error.filter(|_| may_be_open && !policy.only_inherits()).map(|error| {
            let message = format!(
                "Calls with no key may have run the policies of the product {}, which cannot be \
                 read whole.",
                code_span(&resource.id)
            );
            Finding { message, ..error }
        });
        let notes = plan.notes.iter().chain(policy.notes()).cloned().collect();
        Self {
            named: plan.named.clone(),
            is_open: plan.is_open(),
            open_access_error,
            policy,
            variables: translation_context.variables,
            lists,
            notes,
        }
    }

    /// `subscribers` is the largest number of subscriptions that one owner has to this Product.
    pub(super) fn spec(
        &mut self,
        plan: &ProductPlan,
        name_plan: &NamePlan,
        subscribers: u64,
        context: &ConversionContext,
    ) -> Yaml {
        let resource = &plan.product.resource;
        let mut apis: Vec<_> =
            plan.apis.iter().map(|(api, _)| &name_plan.apis[*api].object).collect();
        apis.sort();
        apis.dedup();
        if apis.len() > 2_000 {
            apis.truncate(2_000);
            self.lists.errors.push(
                Finding::new(
                    "It has over 2,000 APIs, and only the first are written.",
                    "Split it.",
                )
                .at(&resource.location),
            );
            self.lists.finalize(&mut self.notes);
        }
        let limit = resource
            .number("subscriptionsLimit")
            .filter(|limit| !self.is_open && *limit <= 1_000_000);
        if let Some(limit) = limit.filter(|limit| subscribers > *limit) {
            let message = format!(
                "`subscriptionsLimit` is raised from {limit} to {subscribers}, since one owner has that many."
            );
            self.notes.push(
                Finding::new(message, "Lower it once they are Active, which displaces none.")
                    .at(&resource.location),
            );
        }
        Yaml::map()
            .with_nonempty("displayName", context.prose(resource, "displayName", 512))
            .with_nonempty("description", context.prose(resource, "description", 16_384))
            .with_nonempty("terms", context.prose(resource, "terms", 65_536))
            .with_nonempty(
                "apis",
                apis.iter()
                    .map(|api| api.reference_from(&plan.object.namespace))
                    .collect::<Vec<_>>(),
            )
            .with_some(
                "published",
                resource.text("state").eq_ignore_ascii_case("published").then_some(true),
            )
            .with_some("subscriptionRequired", self.is_open.then_some(false))
            .with_some("approvalRequired", plan.needs_approval().then_some(true))
            .with_some("subscriptionsLimit", limit.map(|limit| limit.max(subscribers)))
            .with_some(
                "portal",
                context.options.portal_namespace.as_ref().map(|_| self.portal(plan)),
            )
            .with_nonempty(
                "policies",
                self.lists.yaml("product", &|text| context.resources.known_secrets.hide(text)),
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
        let message = "`portal.groups` has Azure's ids for the groups.";
        self.notes.push(
            Finding::new(message, "Write them as your OpenID provider names them.")
                .at(&plan.product.resource.location),
        );
        Yaml::of("visibleTo", "Groups").with("groups", named)
    }
}
