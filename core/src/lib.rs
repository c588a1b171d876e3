//! The basic types that all of keygate's crates use: names, periods, paths, URL templates, scopes
//! and keys. This crate serves the `keygate` command and offers no API; `keygate-snapshot` exports
//! the types that are public. Nothing here does I/O or reads a clock.

mod field_error;
pub mod header;
mod key;
mod key_names;
mod name;
pub mod path;
pub mod period;
pub mod query;
pub mod schema;
mod scope;
mod service_url;
mod template;

pub use field_error::FieldError;
pub use key::{Key, KeyDigest, KeySlot};
pub use key_names::KeyNames;
pub use name::Name;
pub use path::Path;
pub use period::Period;
pub use scope::{Scope, State, canonical_owner};
pub use service_url::ServiceUrl;
pub use template::{Parameter, Template};
