//! The released shapes of the entries that have grown.

use std::sync::Arc;

use keygate_core::{KeyNames, Name, Period};
use serde::{Deserialize, Serialize};

use super::policy::Policies;
use crate::backend::{self, Protocol};
use crate::entry::{self, EntryId, OnInvalidKey, SubscriptionEntry};
use crate::part::Part;
use crate::{ledger, schema_of, succeeded_by};

/// See [`current::Ledger`](crate::current::Ledger).
pub type Ledger = ledger::Ledger<Entry>;

/// See [`current::Entry`](crate::current::Entry).
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(from = "entry::Entry", into = "entry::Entry")]
pub enum Entry {
    GlobalPolicies(Arc<Policies>),
    Api(Arc<ApiEntry>),
    Product(Arc<ProductEntry>),
    Subscription(Arc<SubscriptionEntry>),
}

/// See [`current::ApiEntry`](crate::current::ApiEntry).
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(from = "entry::ApiEntry", into = "entry::ApiEntry")]
pub struct ApiEntry {
    pub name: Name,
    pub path: String,
    pub hosts: Vec<String>,
    pub broken: bool,
    pub service_url: String,
    pub backend: Backend,
    pub timeout: Period,
    pub subscription_required: bool,
    pub open_product: Option<Name>,
    pub key_names: KeyNames,
    pub on_invalid_key: OnInvalidKey,
    pub admin: bool,
    pub operations: Vec<Operation>,
    pub policies: Policies,
}

/// See [`current::Backend`](crate::current::Backend).
#[derive(Debug, Clone, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(from = "backend::Backend", into = "backend::Backend")]
pub struct Backend {
    pub protocol: Protocol,
    pub ca_bundle: Option<String>,
    pub server_name: Option<String>,
}

/// See [`current::Operation`](crate::current::Operation).
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(from = "entry::Operation", into = "entry::Operation")]
pub struct Operation {
    pub name: String,
    pub method: String,
    pub url_template: String,
    pub policies: Policies,
}

/// See [`current::ProductEntry`](crate::current::ProductEntry).
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(from = "entry::ProductEntry", into = "entry::ProductEntry")]
pub struct ProductEntry {
    pub name: Name,
    pub apis: Vec<Name>,
    pub broken: bool,
    pub policies: Policies,
}

succeeded_by!(Backend, backend::Backend, |old| Self::default(), protocol ca_bundle server_name);
succeeded_by!(
    ApiEntry, entry::ApiEntry, |old| Self::new(old.name.clone(), String::new(), old.timeout),
    name path hosts broken service_url backend timeout subscription_required open_product
    key_names on_invalid_key admin policies; operations
);
succeeded_by!(Operation, entry::Operation, |old| Self::default(), name method url_template policies);
succeeded_by!(
    ProductEntry, entry::ProductEntry, |old| Self::new(old.name.clone()), name apis broken policies
);
schema_of!(Backend => backend::Backend, Operation => entry::Operation);

pub(crate) fn converted<A: Clone + Into<B>, B>(shared: Arc<A>) -> Arc<B> {
    Arc::new(Arc::unwrap_or_clone(shared).into())
}

impl From<entry::Entry> for Entry {
    fn from(new: entry::Entry) -> Self {
        match new {
            entry::Entry::GlobalPolicies(policies) => Self::GlobalPolicies(converted(policies)),
            entry::Entry::Api(api) => Self::Api(converted(api)),
            entry::Entry::Product(product) => Self::Product(converted(product)),
            entry::Entry::Subscription(subscription) => Self::Subscription(subscription),
        }
    }
}

impl From<Entry> for entry::Entry {
    fn from(old: Entry) -> Self {
        match old {
            Entry::GlobalPolicies(policies) => Self::GlobalPolicies(converted(policies)),
            Entry::Api(api) => Self::Api(converted(api)),
            Entry::Product(product) => Self::Product(converted(product)),
            Entry::Subscription(subscription) => Self::Subscription(subscription),
        }
    }
}

impl Entry {
    pub const MAX_BYTES: usize = entry::Entry::MAX_BYTES;

    pub fn id(&self) -> EntryId {
        entry::Entry::from(self.clone()).id()
    }

    pub fn fits(&self) -> bool {
        entry::Entry::from(self.clone()).fits()
    }
}

impl Part {
    /// See [`Part::iter`].
    pub fn entries(&self) -> impl Iterator<Item = Entry> {
        self.iter().map(Entry::from)
    }
}

impl FromIterator<Entry> for Part {
    fn from_iter<I: IntoIterator<Item = Entry>>(entries: I) -> Self {
        Self::new(entries.into_iter().map(Into::into))
    }
}
