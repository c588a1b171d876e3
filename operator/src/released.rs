//! Released names of types, kept for programs that use them.

#[doc(hidden)]
pub use crate::cluster::ClientError as Error;
#[doc(hidden)]
pub use crate::local::{LocalPlanner as Local, SavedState as Saved};
