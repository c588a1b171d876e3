//! A backend's credentials.
//!
//! `spec` has the fields that users write. The snapshot holds only the Secrets' names and versions.
//! The values travel in one Secret of the operator's, as `store` describes, and `attach` puts them
//! on a request.

pub(crate) mod attach;
pub(crate) mod spec;
pub(crate) mod store;
