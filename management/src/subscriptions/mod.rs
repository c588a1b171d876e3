//! Subscriptions. `read` lists and shows them. A PUT or a PATCH has its `body` read, gets a `plan`, and
//! is carried out by `write`, with `approvals` and `keys`. `stored` finds a Subscription by its id,
//! and waits for the operator's word on it.

mod approvals;
mod body;
mod delete;
mod keys;
mod plan;
mod read;
mod stored;
mod write;

pub(crate) use self::delete::delete;
pub(crate) use self::keys::regenerate;
pub(crate) use self::read::{Parent, get, list, list_secrets};
pub(crate) use self::write::write;
