//! The day-to-day commands. They act with the user's own rights, as kubectl does.

mod catalog;
mod change;
mod cluster;
mod decide;
mod decision_context;
mod explain;
mod gitops;
mod history;
mod keys;
mod leak;
mod link_owners;
mod list;
mod owner;
mod source;
mod subscribe;
mod try_call;
mod usage;
mod write;

pub(crate) use self::catalog::Catalog;
pub(crate) use self::change::{Cancel, Regenerate, SuspendOrResume};
pub(crate) use self::decide::Decide;
pub(crate) use self::explain::Explain;
pub(crate) use self::history::History;
pub(crate) use self::keys::Keys;
pub(crate) use self::leak::{Revoke, Whois};
pub(crate) use self::link_owners::LinkOwners;
pub(crate) use self::list::List;
pub(crate) use self::subscribe::Subscribe;
pub(crate) use self::try_call::Try;
pub(crate) use self::usage::Usage;
