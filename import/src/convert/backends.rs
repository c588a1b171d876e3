//! An Api's `serviceUrl` and `backends`, and the `setBackend` policies that choose a backend for
//! each call.

use super::fold::OperationDraft;
use super::lists::PolicyLists;
use super::secrets::Secrets;
use crate::export::{Fields, Resource};
use crate::finding::{Finding, Location, code_span};
use crate::manifest::NamespacedName;
use crate::names::Names;
use crate::openapi::MAX_NAMED_BACKENDS;
use crate::policy::{Action, Member, Need, SharedResources, Slot, Step, Target};
use crate::yaml::Yaml;

#[derive(Default)]
pub(super) struct Backends {
    primary: Target,
    named: Vec<(String, Target)>,
    names: Names,
}

fn host(target: &Target) -> &str {
    target.url.split('/').nth(2).unwrap_or_default()
}

fn too_many() -> Finding {
    Finding::new(
        format!("The Api comes to over {MAX_NAMED_BACKENDS} backends."),
        "Share credentials among operations, or split the Api.",
    )
}

impl Backends {
    pub(super) fn new(primary: Target) -> Self {
        Self { primary, ..Self::default() }
    }

    pub(super) fn url_only(&self) -> Self {
        Self::new(Target { url: self.primary.url.clone(), ..Target::default() })
    }

    /// Makes the backend that most operations use the Api's primary backend, and adds a
    /// `setBackend` for the other calls.
    pub(super) fn assign(&mut self, api: &mut PolicyLists, operations: &mut [OperationDraft]) {
        let mut votes = std::collections::BTreeMap::new();
        for choice in operations
            .iter()
            .filter_map(|operation| operation.backend_choices.first())
            .filter(|choice| choice.when.is_empty() && choice.target.pool.is_empty())
        {
            *votes.entry(&choice.target).or_insert(0) += 1;
        }
        if let Some((commonest, _)) =
            votes.into_iter().max_by_key(|(target, votes)| (*votes, **target == self.primary))
        {
            self.primary = commonest.clone();
        }
        // A pool cannot be the Api's own backend, and `serviceUrl` needs some address.
        let mut choices = operations.iter().flat_map(|operation| &operation.backend_choices);
        if self.primary.url.is_empty()
            && choices.clone().all(|choice| !choice.target.url.is_empty())
        {
            self.primary.url.extend(
                choices
                    .find(|choice| !choice.target.pool.is_empty())
                    .map(|choice| &*choice.target.url),
            );
        }
        let selection_steps: Vec<_> =
            operations.iter_mut().map(|operation| self.selection_steps(operation)).collect();
        let reads_operation_variable = |step: &Step| {
            step.item().is_some_and(|item| item.has_text(&|text| text.contains("vars.operation_")))
        };
        let is_shared = selection_steps.len() > 1
            && selection_steps.iter().all(|steps| *steps == selection_steps[0])
            && !selection_steps[0].iter().any(reads_operation_variable);
        for (operation, steps) in operations.iter_mut().zip(&selection_steps).filter(|_| !is_shared)
        {
            operation.lists.inbound.extend_from_slice(steps);
        }
        api.inbound.extend(selection_steps.into_iter().take(usize::from(is_shared)).flatten());
        for lists in operations.iter_mut().map(|operation| &mut operation.lists).chain([api]) {
            let mut is_full = false;
            for step in lists.steps_mut() {
                let Some(Need::Backend(target)) = &step.need else { continue };
                let name = self.name(target);
                is_full |= name.is_none();
                step.set_field("backend", name.map(Into::into));
            }
            lists.errors.extend(is_full.then(too_many));
        }
    }

    fn selection_steps(&mut self, operation: &mut OperationDraft) -> Vec<Step> {
        let policy = |kind, fields| {
            Step::new(Action::Policy(kind, fields), &Location::start_of("the export"))
        };
        let query = operation
            .backend_choices
            .first()
            .map(|choice| choice.target.query.clone())
            .unwrap_or_default();
        if operation.backend_choices.iter().any(|choice| choice.target.query != query) {
            let message = "Its backends' addresses have different queries.";
            operation.lists.errors.push(Finding::new(
                message,
                "Write a `setQueryParameter` for each, with a `when`.",
            ));
        }
        for (name, value) in query {
            operation.lists.inbound.push(policy(
                "setQueryParameter",
                Yaml::of("name", name).with("values", vec![value]),
            ));
        }
        let mut steps = Vec::new();
        for choice in &operation.backend_choices {
            if steps.is_empty() && choice.target == self.primary {
                continue;
            }
            let Some(name) = self.name(&choice.target) else {
                operation.lists.errors.push(too_many());
                break;
            };
            steps.push(Step {
                when: choice.when.clone(),
                ..policy("setBackend", Yaml::of("name", name))
            });
        }
        steps
    }

    fn name(&mut self, target: &Target) -> Option<String> {
        if let Some((name, _)) = self.named.iter().find(|(_, known)| known == target) {
            return Some(name.clone());
        }
        target.pool.iter().try_for_each(|member| self.name(&member.target).map(drop))?;
        (self.named.len() < MAX_NAMED_BACKENDS).then_some(())?;
        let label =
            host(target).split('.').next().filter(|label| !label.is_empty()).unwrap_or("unset");
        let name = self.names.reserve(if target.pool.is_empty() { label } else { "pool" });
        self.named.push((name.clone(), target.clone()));
        Some(name)
    }

    fn all(&self) -> impl Iterator<Item = &Target> {
        [&self.primary].into_iter().chain(self.named.iter().map(|(_, target)| target))
    }

    pub(super) fn notes<'a>(
        &'a self,
        resources: &'a SharedResources,
    ) -> impl Iterator<Item = Finding> + 'a {
        let breaker = self.all().find(|target| target.breaker.is_some()).map(|_| {
            Finding::note("Each Api has its own circuit breakers, in each pod. They count failures to connect too.")
        });
        let unchecked = self.all().filter(|target| target.is_unchecked).map(|target| {
            let message = format!(
                "The certificate of its backend {} is not checked, as in Azure.",
                code_span(host(target))
            );
            Finding::new(message, "Put it in `caBundle` instead.")
        });
        breaker.into_iter().chain(unchecked).chain(self.all().filter_map(|target| {
            let (name, shown) = (host(target).split(':').next()?, code_span(host(target)));
            let (message, remedy) = if name.ends_with(".azure-api.net") {
                let message = format!("Its backend {shown} is itself a gateway of Azure's.");
                (message, "Name the real backend before you turn Azure off.")
            } else if !name.is_empty() && !name.contains(['.', '[']) {
                let message = format!(
                    "Its backend {shown} has no domain, so it means a Service in this namespace, \
                     or the gateway's own pod."
                );
                (message, "Check that.")
            } else {
                let mut near = resources.backends_near(&target.url).map(|(backend, _)| backend);
                let has_credentials = |own: &&Resource| ["header", "query"].iter().any(|part| own.field("credentials").entries(part).next().is_some());
                let backend = code_span(&near.find(has_credentials).filter(|_| target.credentials.is_empty() && target.pool.is_empty())?.id);
                let message = format!("The backend {backend} has credentials, and its address is only a part of this one's.");
                (message, "If the backend needs them, add `backend.credentials`.")
            };
            Some(Finding::new(message, remedy))
        }))
    }

    /// The fields `serviceUrl`, `backend` and `backends`.
    pub(super) fn yaml(&self, api: &NamespacedName, secrets: &mut Secrets) -> Yaml {
        let url = |target: &Target| {
            if target.url.is_empty() { Target::UNSET.into() } else { target.url.clone() }
        };
        let member = |Member { target, priority, weight }: &Member| {
            let name = self.named.iter().find(|(_, own)| own == target).map(|(name, _)| name);
            Yaml::map()
                .with_some("name", name)
                .with_some("priority", *priority)
                .with_some("weight", *weight)
        };
        let primary = settings(&self.primary, api, secrets);
        let named = |(name, target): &(String, Target)| {
            Yaml::of("name", name)
                .with_some("serviceUrl", target.pool.is_empty().then(|| url(target)))
                .with_nonempty("pool", Vec::from_iter(target.pool.iter().map(member)))
                .and(settings(target, api, secrets))
        };
        Yaml::of("serviceUrl", url(&self.primary))
            .with_nonempty("backend", primary)
            .with_nonempty("backends", self.named.iter().map(named).collect::<Vec<_>>())
    }
}

fn settings(target: &Target, api: &NamespacedName, secrets: &mut Secrets) -> Yaml {
    Yaml::map()
        .with_nonempty("credentials", credentials(target, api, secrets))
        .with_some("insecureSkipVerify", target.is_unchecked.then_some(true))
        .with_some("circuitBreaker", target.breaker.clone())
        .with_some("retry", target.retry.clone())
}

fn credentials(target: &Target, api: &NamespacedName, secrets: &mut Secrets) -> Yaml {
    let (mut headers, mut query, mut fields) = (Vec::new(), Vec::new(), Yaml::map());
    for credential in &target.credentials {
        let mut secret = |hint: &str| secrets.credential(&credential.secret, api, hint);
        match &credential.slot {
            Slot::Header(name) | Slot::Query(name) => {
                let list = if matches!(credential.slot, Slot::Header(_)) {
                    &mut headers
                } else {
                    &mut query
                };
                list.push(
                    Yaml::of("name", name)
                        .with_nonempty("prefix", &credential.prefix)
                        .with("secretName", secret(name))
                        .with("key", "value"),
                );
            }
            Slot::Identity => {
                fields = fields.with("oauth2", secrets.identities.oauth2(credential, api))
            }
            Slot::Basic => fields = fields.with("basic", Yaml::of("secretName", secret("login"))),
            Slot::Certificate => {
                fields =
                    fields.with("clientCertificate", Yaml::of("secretName", secret("certificate")))
            }
        }
    }
    fields.with_nonempty("headers", headers).with_nonempty("query", query)
}
