//! Released names of this crate's types, kept as aliases for programs that use them.

#[doc(hidden)]
pub use crate::source::ParseError as Fault;
#[doc(hidden)]
pub use crate::text::DecodeError as Undecodable;
