//! Responses in this pod's memory, for the `cache` and `sendRequest` policies.
//!
//! `store` keeps entries within the limit. `look_up` finds one, or lets one call fetch it while the
//! others wait. `filling` copies a body on its way to that call's client, and `stored` is the result.

mod filling;
mod look_up;
mod store;
mod stored;

pub(crate) use self::filling::Filling;
pub(crate) use self::look_up::{Fill, Found, RequestHeaders};
pub(crate) use self::store::{ApiCache, Cache};
pub(crate) use self::stored::{Head, is_not_modified, is_storable};
