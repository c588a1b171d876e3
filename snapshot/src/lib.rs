//! What the operator tells gateways, and what a gateway concludes from it.
//!
//! The operator puts each [`current::Entry`] in a [`current::Ledger`], which renders them as a [`Root`] and
//! shards. A gateway reads those into a [`Snapshot`], then [finds](Catalog::find) the Api for each
//! call and [decides](Snapshot::decide) it. Nothing here does I/O, reads a clock or knows a
//! Kubernetes client.
//!
//! This crate also exports the public types of `keygate-core` and `keygate-policy`.

mod access;
mod admin_keys;
mod authz;
mod backend;
mod backend_auth;
mod compile;
mod credential;
mod denial;
mod destination;
mod document;
mod entry;
mod failover;
mod identity;
mod index;
mod key_table;
mod layout;
mod ledger;
mod operation;
mod part;
mod pool;
mod refused;
mod released;
mod routing;
mod secrets;

pub use access::{Context, Decision};
pub use backend::Protocol;
pub use credential::Credential;
pub use denial::Denial;
pub use document::{
    CONFIG_KEY, CONFIG_MAP, FormatError, LEASE_FEATURE_LEVEL, LEASE_LABEL, LEASE_REVISION, Root,
    ShardId,
};
pub use entry::{EntryId, OnInvalidKey, SubscriptionEntry};
pub use index::Snapshot;
pub use key_table::Holder;
/// The released name of [`FieldError`].
pub use keygate_core::FieldError as Invalid;
#[doc(hidden)]
pub use keygate_core::schema;
pub use keygate_core::{
    FieldError, Key, KeyDigest, KeyNames, KeySlot, Name, Path, Period, Scope, ServiceUrl, State,
    Template, canonical_owner,
};
pub use ledger::{Progress, Publication};
pub use operation::Route;
pub use part::Part;
pub use released::entries::{ApiEntry, Backend, Entry, Ledger, Operation, ProductEntry};
pub use routing::{Api, Catalog, Product};

/// Reads and edits a query string, leaving every parameter it does not touch byte for byte.
pub mod query {
    pub use keygate_core::query::{append, values, without};
}

/// The policies of the first release. [`current`] has all of today's.
pub mod policy {
    pub use keygate_core::header::is_gateway_header;
    pub use keygate_policy::parts::*;
    pub use keygate_policy::spec::{CheckHeader, Cors, IpFilter};

    pub use crate::released::policy::{
        CountBy, Inbound, Outbound, Policies, Quota, RateLimit, SetHeader, SetQueryParameter,
        ValidateJwt,
    };
}

/// The types that grow with keygate. Their namesakes elsewhere in the crate keep a released shape.
pub mod current {
    pub use keygate_policy::spec::*;

    pub use crate::backend::{Backend, NamedBackend};
    pub use crate::backend_auth::spec::{Credentials, Federated, FromSecret, OAuth2, SecretValue};
    pub use crate::entry::{ApiEntry, Entry, Operation, ProductEntry};
    pub use crate::failover::{CircuitBreaker, PoolMember, Retry};
    pub use crate::ledger::Ledger;
}

/// Preparing a request for its policies and its backend. It serves the `keygate` command, and is no API.
#[doc(hidden)]
pub mod request {
    pub use crate::admin_keys::withhold_admin_keys;
    pub use crate::authz::{Asker, Changes, CheckedCall, NEEDS_PROXY};
    pub use crate::backend_auth::attach::{BackendAuth, TRACE_REFUSED, is_echoed};
    pub use crate::backend_auth::spec::{SecretEntry, TOKEN_ENTRY};
    pub use crate::backend_auth::store::{
        CREDENTIAL_LABEL, CREDENTIALS_SECRET, CredentialStore, SecretBytes,
    };
    pub use crate::destination::Destination;
    pub use crate::identity::{IDENTITY_HEADERS, add_admitted_facts, identity_headers};
    pub use crate::refused::state_of_refused;
}

/// The names that the second release's command line was written against.
#[doc(hidden)]
pub mod run {
    pub use keygate_policy::{
        CorsRule, Counter, EffectiveCors as Applicable, KeySource, PolicyRefusal as Refused,
        PolicyScope as Declarer, Subject, TokenError as TokenFault, VerifiedToken as Signed,
        preflight_method,
    };

    pub use crate::released::run::{ApiChains, Chain, Charge, Exchange, Issuers, Routed, Stop};
    pub use crate::request::{
        BackendAuth as Login, CREDENTIAL_LABEL, CREDENTIALS_SECRET, CredentialStore as Store,
        Destination, SecretBytes as Hidden, SecretEntry, is_echoed,
    };
}
