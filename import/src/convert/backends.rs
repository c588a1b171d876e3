//! An Api's `serviceUrl` and `backends`, and the `setBackend` that sends each call its way.

use super::fold::OperationDraft;
use super::lists::Lists;
use super::secrets::Secrets;
use crate::finding::{Finding, Place, code};
use crate::manifest::Address;
use crate::names::Names;
use crate::policy::{Action, Library, Slot, Step, Target};
use crate::yaml::Yaml;

const MOST_NAMED: usize = 16;

#[derive(Default)]
pub(super) struct Backends {
    own: Target,
    named: Vec<(String, Target)>,
    names: Names,
}

fn host(target: &Target) -> &str {
    target.url.split('/').nth(2).unwrap_or_default()
}

impl Backends {
    pub(super) fn new(own: Target) -> Self {
        Self { own, ..Self::default() }
    }

    pub(super) fn bare(&self) -> Self {
        Self::new(Target { url: self.own.url.clone(), ..Target::default() })
    }

    /// The Api's own backend is the one that most operations use.
    pub(super) fn assign(&mut self, api: &mut Lists, operations: &mut [OperationDraft]) {
        let mut votes = std::collections::BTreeMap::new();
        for way in operations
            .iter()
            .filter_map(|operation| operation.ways.first())
            .filter(|way| way.when.is_empty())
        {
            *votes.entry(&way.target).or_insert(0) += 1;
        }
        if let Some((most, _)) =
            votes.into_iter().max_by_key(|(target, votes)| (*votes, **target == self.own))
        {
            self.own = most.clone();
        }
        let choices: Vec<_> =
            operations.iter_mut().map(|operation| self.choices(operation)).collect();
        let is_an_operations = |step: &Step| {
            step.item().is_some_and(|item| item.has_text(&|text| text.contains("vars.operation_")))
        };
        let is_shared = choices.len() > 1
            && choices.iter().all(|own| *own == choices[0])
            && !choices[0].iter().any(is_an_operations);
        for (operation, own) in operations.iter_mut().zip(&choices).filter(|_| !is_shared) {
            operation.lists.inbound.extend_from_slice(own);
        }
        api.inbound.extend(choices.into_iter().take(usize::from(is_shared)).flatten());
    }

    fn choices(&mut self, operation: &mut OperationDraft) -> Vec<Step> {
        let policy =
            |kind, fields| Step::new(Action::Policy(kind, fields), &Place::start_of("the export"));
        let query = operation.ways.first().map(|way| way.target.query.clone()).unwrap_or_default();
        if operation.ways.iter().any(|way| way.target.query != query) {
            let what = "Its backends' addresses have different queries.";
            operation
                .lists
                .faults
                .push(Finding::new(what, "Write a `setQueryParameter` for each, with a `when`."));
        }
        for (name, value) in query {
            operation.lists.inbound.push(policy(
                "setQueryParameter",
                Yaml::of("name", name).with("values", vec![value]),
            ));
        }
        let mut steps = Vec::new();
        for way in &operation.ways {
            if steps.is_empty() && way.target == self.own {
                continue;
            }
            let Some(name) = self.name(&way.target) else {
                let what = format!("The Api comes to over {MOST_NAMED} backends.");
                operation.lists.faults.push(Finding::new(
                    what,
                    "Share credentials among operations, or split the Api.",
                ));
                break;
            };
            steps.push(Step {
                when: way.when.clone(),
                ..policy("setBackend", Yaml::of("name", name))
            });
        }
        steps
    }

    fn name(&mut self, target: &Target) -> Option<String> {
        if let Some((name, _)) = self.named.iter().find(|(_, known)| known == target) {
            return Some(name.clone());
        }
        (self.named.len() < MOST_NAMED).then_some(())?;
        let name = self.names.take(
            host(target).split('.').next().filter(|label| !label.is_empty()).unwrap_or("unset"),
        );
        self.named.push((name.clone(), target.clone()));
        Some(name)
    }

    fn all(&self) -> impl Iterator<Item = &Target> {
        [&self.own].into_iter().chain(self.named.iter().map(|(_, target)| target))
    }

    pub(super) fn notes<'a>(&'a self, library: &'a Library) -> impl Iterator<Item = Finding> + 'a {
        self.all().filter_map(|target| {
            let (name, shown) = (host(target).split(':').next()?, code(host(target)));
            let (what, remedy) = if name.ends_with(".azure-api.net") {
                let what = format!("Its backend {shown} is itself a gateway of Azure's.");
                (what, "Name the real backend before you turn Azure off.")
            } else if !name.is_empty() && !name.contains(['.', '[']) {
                let what = format!(
                    "Its backend {shown} has no domain, so it means a Service in this namespace, \
                     or the gateway's own pod."
                );
                (what, "Check that.")
            } else {
                let backend = library.backends_with_credentials.get(&*target.url);
                let backend = code(backend.filter(|_| target.credentials.is_empty())?);
                let what = format!(
                    "The backend {backend} has this address and credentials, but no policy names it."
                );
                (what, "If the backend needs them, add `backend.credentials`.")
            };
            Some(Finding::new(what, remedy))
        })
    }

    /// The fields `serviceUrl`, `backend` and `backends`.
    pub(super) fn yaml(&self, api: &Address, secrets: &mut Secrets) -> Yaml {
        let url = |target: &Target| {
            if target.url.is_empty() { Target::UNSET.into() } else { target.url.clone() }
        };
        let own = Yaml::map().with_any("credentials", credentials(&self.own, api, secrets));
        let named = |(name, target): &(String, Target)| {
            Yaml::of("name", name)
                .with("serviceUrl", url(target))
                .with_any("credentials", credentials(target, api, secrets))
        };
        Yaml::of("serviceUrl", url(&self.own))
            .with_any("backend", own)
            .with_any("backends", self.named.iter().map(named).collect::<Vec<_>>())
    }
}

fn credentials(target: &Target, api: &Address, secrets: &mut Secrets) -> Yaml {
    let (mut headers, mut query, mut whole) = (Vec::new(), Vec::new(), Yaml::map());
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
                        .with_any("prefix", &credential.prefix)
                        .with("secretName", secret(name))
                        .with("key", "value"),
                );
            }
            Slot::Basic => whole = whole.with("basic", Yaml::of("secretName", secret("login"))),
            Slot::Certificate => {
                whole =
                    whole.with("clientCertificate", Yaml::of("secretName", secret("certificate")))
            }
        }
    }
    whole.with_any("headers", headers).with_any("query", query)
}
