//! A copy in memory of the objects that lists show and that ids are looked up in.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};
use std::sync::{Arc, PoisonError, RwLock, RwLockReadGuard, RwLockWriteGuard};

use keygate_crds::name_of;
use keygate_snapshot::{Name, Scope};
use keygate_store::Kind;
use kube::core::DynamicObject;

use crate::entity::{Approval, Offer, Subscription};
use crate::error::{Error, Result};

#[derive(Clone, Copy, PartialEq)]
enum Watch {
    Starting,
    Listed,
    Refused,
}

#[derive(Default)]
pub(crate) struct Directory {
    pub subscriptions: BTreeMap<Name, Box<Subscription>>,
    /// For each Subscription whose id is not its name: `NAMESPACE/ID`, and its name.
    by_id: BTreeSet<(Name, Name)>,
    products: BTreeMap<Name, Offer>,
    apis: BTreeMap<Name, Offer>,
    approvals: HashMap<Name, Approval>,
    /// For each Approval: the Subscription that it names, or else `NAMESPACE/`, and its own name.
    by_subject: BTreeSet<(Name, Name)>,
    /// By kind, and by namespace or `None` for all.
    watches: HashMap<(Kind, Option<String>), Watch>,
}

fn paired_with(index: &BTreeSet<(Name, Name)>, key: Name) -> impl Iterator<Item = &Name> {
    let from = index.range((key.clone(), Name::new("", ""))..);
    from.take_while(move |(found, _)| *found == key).map(|(_, name)| name)
}

fn subject_of(approval: &Approval) -> (Name, Name) {
    let subject = &approval.spec.subscription;
    (
        Name::new(&subject.namespace, subject.name.as_deref().unwrap_or_default()),
        approval.name.clone(),
    )
}

impl Directory {
    pub(crate) fn observe(&mut self, kind: Kind, object: &DynamicObject) {
        let name = name_of(object);
        self.forget(kind, &name);
        match kind {
            _ if object.metadata.deletion_timestamp.is_some() => {}
            Kind::Subscription => {
                let subscription = Box::new(Subscription::read(object));
                if subscription.id != name.name() {
                    self.by_id.insert((name.sibling(&subscription.id), name));
                }
                self.subscriptions.insert(subscription.name.clone(), subscription);
            }
            Kind::Product => drop(self.products.insert(name, Offer::read_product(object))),
            Kind::Api => drop(self.apis.insert(name, Offer::read_api(object))),
            Kind::Approval => {
                let approval = Approval::read(object);
                self.by_subject.insert(subject_of(&approval));
                self.approvals.insert(name, approval);
            }
            Kind::ApiDocument | Kind::Secret => {}
        }
    }

    pub(crate) fn forget(&mut self, kind: Kind, name: &Name) {
        match kind {
            Kind::Subscription => {
                if let Some(old) = self.subscriptions.remove(name) {
                    self.by_id.remove(&(name.sibling(&old.id), old.name));
                }
            }
            Kind::Product => drop(self.products.remove(name)),
            Kind::Api => drop(self.apis.remove(name)),
            Kind::Approval => {
                if let Some(old) = self.approvals.remove(name) {
                    self.by_subject.remove(&subject_of(&old));
                }
            }
            Kind::ApiDocument | Kind::Secret => {}
        }
    }

    pub(crate) fn expect(&mut self, kind: Kind, scope: Option<&str>) {
        self.watches.insert((kind, scope.map(Into::into)), Watch::Starting);
    }

    /// Forgets what is not `listed`. With `None`, the list was refused.
    pub(crate) fn finish_list(
        &mut self,
        kind: Kind,
        scope: Option<&str>,
        listed: Option<&HashSet<Name>>,
    ) {
        let known: Vec<_> = match kind {
            Kind::Subscription => self.subscriptions.keys().cloned().collect(),
            Kind::Approval => self.approvals.keys().cloned().collect(),
            _ => self.offers(kind).keys().cloned().collect(),
        };
        for name in known.iter().filter(|name| scope.is_none_or(|scope| scope == name.namespace()))
        {
            if listed.is_none_or(|listed| !listed.contains(name)) {
                self.forget(kind, name);
            }
        }
        let state = if listed.is_some() { Watch::Listed } else { Watch::Refused };
        self.watches.insert((kind, scope.map(Into::into)), state);
    }

    /// Fails unless the directory has all such objects. An empty list would say that there are none.
    pub(crate) fn ensure_has(&self, kind: Kind, namespace: &str) -> Result<()> {
        let scopes = [None, Some(namespace.to_owned())];
        match scopes.into_iter().find_map(|scope| self.watches.get(&(kind, scope))) {
            Some(Watch::Listed) => Ok(()),
            Some(Watch::Refused) => Err(Error::unavailable(format!(
                "keygate management may not watch the {kind}s in the namespace {namespace}; give it that right."
            ))),
            None if !self.watches.is_empty() => Err(Error::refused(format!(
                "keygate does not watch the namespace {namespace}; add it to watchNamespaces."
            ))),
            _ => Err(Error::unavailable("keygate management is starting.")),
        }
    }

    /// The Subscriptions in `namespace` that have this id and another name.
    pub(crate) fn renamed(&self, namespace: &str, id: &str) -> impl Iterator<Item = &Name> {
        paired_with(&self.by_id, Name::new(namespace, id))
    }

    pub(crate) fn offers(&self, kind: Kind) -> &BTreeMap<Name, Offer> {
        if kind == Kind::Product { &self.products } else { &self.apis }
    }

    pub(crate) fn offers_in(&self, kind: Kind, namespace: &str) -> impl Iterator<Item = &Offer> {
        self.offers(kind).range(Name::all_in(namespace)).map(|(_, offer)| offer)
    }

    /// An Api's id may end with its revision, and keygate has only the current one.
    pub(crate) fn offer(&self, kind: Kind, namespace: &str, id: &str) -> Result<Option<&Offer>> {
        self.ensure_has(kind, namespace)?;
        let id = id.split_once(";rev=").filter(|_| kind == Kind::Api).map_or(id, |(id, _)| id);
        let mut found = self.offers_in(kind, namespace).filter(|offer| offer.id == id);
        match (found.next(), found.next()) {
            (Some(one), Some(other)) => Err(ambiguous(kind, &one.name, &other.name)),
            (one, _) => Ok(one),
        }
    }

    /// The id of a Product or an Api. One that is gone goes by its name.
    pub(crate) fn id_of<'a>(&'a self, kind: Kind, name: &'a Name) -> &'a str {
        self.offers(kind).get(name).map_or(name.name(), |offer| &offer.id)
    }

    /// The Approvals that are about this Subscription while it has this owner and this scope.
    pub(crate) fn approvals_of(&self, name: &Name, owner: &str, scope: &Scope) -> Vec<Approval> {
        let subjects = [name.clone(), name.sibling("")].into_iter();
        let found = subjects.flat_map(|subject| paired_with(&self.by_subject, subject));
        let applies = |own: &&Approval| {
            own.spec.subscription.covers(name, owner)
                && own.spec.scope.resolve(own.name.namespace()) == *scope
        };
        found.filter_map(|approval| self.approvals.get(approval)).filter(applies).cloned().collect()
    }
}

pub(crate) fn ambiguous(kind: Kind, one: &Name, other: &Name) -> Error {
    Error::conflict(format!(
        "The {kind}s {one} and {other} both have this id; change the annotation keygate.dev/azure-id on one."
    ))
}

#[derive(Clone, Default)]
pub struct SharedDirectory(Arc<RwLock<Directory>>);

impl SharedDirectory {
    pub(crate) fn read(&self) -> RwLockReadGuard<'_, Directory> {
        self.0.read().unwrap_or_else(PoisonError::into_inner)
    }

    pub(crate) fn write(&self) -> RwLockWriteGuard<'_, Directory> {
        self.0.write().unwrap_or_else(PoisonError::into_inner)
    }

    /// Whether every watch has had its first answer.
    pub fn is_ready(&self) -> bool {
        let watches = &self.read().watches;
        !watches.is_empty() && watches.values().all(|watch| *watch != Watch::Starting)
    }

    pub(crate) fn replace(&self, objects: &[(Kind, DynamicObject)]) {
        let mut directory = Directory::default();
        objects.iter().for_each(|(kind, object)| directory.observe(*kind, object));
        directory.watches = Kind::FOLLOWED.map(|kind| ((kind, None), Watch::Listed)).into();
        *self.write() = directory;
    }
}
