//! Reads OpenAPI 2.0, 3.0 and 3.1 documents. This crate serves the `keygate` command and offers no
//! stable API.
//!
//! Real documents are seldom valid, so the crate walks a plain tree and returns whatever it can
//! read. Documents are also untrusted input: size, depth and expansion are bounded, and no `$ref`
//! is fetched. [`decode`] turns UTF-8 or UTF-16 into text, for documents, manifests and exports.

mod document;
mod example;
mod node;
mod operation;
mod released;
mod schema;
mod served;
mod source;
mod text;
mod tree;

pub use self::document::Document;
pub use self::node::Node;
pub use self::operation::{Body, Operation, Parameter, Response};
#[doc(hidden)]
pub use self::released::{Fault, Undecodable};
pub use self::schema::{Field, Schema};
pub use self::source::ParseError;
pub use self::text::{DecodeError, decode};
