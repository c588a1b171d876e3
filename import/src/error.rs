//! The error that ends an import.

/// Why nothing was imported. The message says how to fix the cause.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct ImportError(pub(crate) String);
