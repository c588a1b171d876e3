//! Released names of this crate's types, kept as aliases for programs that use them.

#[doc(hidden)]
pub use crate::error::ImportError as Error;
