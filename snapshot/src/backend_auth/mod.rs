//! A backend's credentials.
//!
//! `spec` has the fields that users write. The snapshot holds only the Secrets' names and versions.
//! The operator copies the values into one Secret of its own, as `store` describes, and `attach`
//! puts them on a request.

pub(crate) mod attach;
pub(crate) mod spec;
pub(crate) mod store;
