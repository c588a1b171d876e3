//! What the operator tells gateways, and what a gateway concludes from it.
//!
//! The operator puts each [`current::Entry`] in a [`current::Ledger`], which renders them as a [`Root`] and
//! shards. A gateway reads those into a [`Snapshot`], then [finds](Catalog::find) the Api for each
//! call and [decides](Snapshot::decide) it, and runs each [`policy`] on it. Nothing here does I/O,
//! reads a clock or knows a Kubernetes client.

mod access;
mod backend;
mod charge;
mod credential;
mod document;
mod entry;
mod index;
mod invalid;
mod key;
mod key_table;
mod layout;
mod ledger;
mod login;
mod name;
mod operation;
mod path;
mod period;
pub mod policy;
pub mod query;
mod released;
mod routing;
#[doc(hidden)]
pub mod schema;
mod template;
mod withhold;

pub use access::{Context, Decision, Denial};
pub use backend::{Protocol, ServiceUrl};
pub use credential::Credential;
pub use document::{
    CONFIG_KEY, CONFIG_MAP, FormatError, LEASE_LABEL, LEASE_REVISION, Part, Root, ShardId,
};
pub use entry::{
    EntryId, KeyNames, OnInvalidKey, Scope, State, SubscriptionEntry, canonical_owner,
};
pub use index::Snapshot;
pub use invalid::Invalid;
pub use key::{Key, KeyDigest, KeySlot};
pub use key_table::Holder;
pub use ledger::{Progress, Publication};
pub use name::Name;
pub use operation::Route;
pub use path::Path;
pub use period::Period;
pub use released::{ApiEntry, Backend, Entry, Ledger, Operation, ProductEntry};
pub use routing::{Api, Catalog, Product};
pub use template::Template;

/// The types that grow with keygate. Their namesakes elsewhere in the crate keep a released shape.
pub mod current {
    pub use crate::backend::{Backend, NamedBackend};
    pub use crate::entry::{ApiEntry, Entry, Operation, ProductEntry};
    pub use crate::ledger::Ledger;
    pub use crate::login::{Credentials, FromSecret, OAuth2, SecretValue};
    pub use crate::policy::item::Item;
    pub use crate::policy::limit::{CountBy, Quota, RateLimit, Window};
    pub use crate::policy::list::{Inbound, Outbound, Policies};
    pub use crate::policy::remove_subscription_key::RemoveSubscriptionKey;
    pub use crate::policy::return_response::ReturnResponse;
    pub use crate::policy::rewrite_backend_paths::RewriteBackendPaths;
    pub use crate::policy::rewrite_uri::RewriteUri;
    pub use crate::policy::set_backend::SetBackend;
    pub use crate::policy::set_header::SetHeader;
    pub use crate::policy::set_method::SetMethod;
    pub use crate::policy::set_query_parameter::SetQueryParameter;
    pub use crate::policy::set_variable::SetVariable;
    pub use crate::policy::validate_jwt::ValidateJwt;
}

/// Running policies and attaching credentials. It serves the `keygate` command, and is no API.
#[doc(hidden)]
pub mod run {
    pub use crate::backend::Destination;
    pub use crate::charge::{Charge, Counter, Subject};
    pub use crate::login::SecretEntry;
    pub use crate::login::attach::{Login, is_echoed};
    pub use crate::login::store::{CREDENTIAL_LABEL, CREDENTIALS_SECRET, Hidden, Store};
    pub use crate::policy::chain::{ApiChains, Chain};
    pub use crate::policy::cors::{Applicable, CorsRule, preflight_method};
    pub use crate::policy::exchange::{Exchange, Routed, Spelling};
    pub use crate::policy::reply::{Kept, Reply};
    pub use crate::policy::site::{Declarer, Needs};
    pub use crate::policy::stop::{Refused, Stop};
    pub use crate::policy::validate_jwt::{Issuers, KeySource, Signed, TokenFault};
    pub use crate::withhold::withhold_admin_keys;
}
