//! The limits on an expression's size. `Budget` limits its work.

/// The most characters in an expression.
pub const MAX_LENGTH: usize = 4096;
/// The most bytes in all the expressions of one Api or Product.
pub(crate) const MAX_OBJECT_BYTES: usize = 256 * 1024;
/// The most levels of nesting in an expression or a value.
pub(crate) const MAX_DEPTH: usize = 32;
