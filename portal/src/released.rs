//! Released names, kept as aliases for programs that use them.

#[doc(hidden)]
pub use crate::directory::SharedDirectory as Shared;
#[doc(hidden)]
pub use crate::options::SetupError as Error;
#[doc(hidden)]
pub use keygate_store::StoreError as Failure;
