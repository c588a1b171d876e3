//! Reads OpenAPI 2.0, 3.0 and 3.1 documents. It serves the `keygate` command and offers no API.
//!
//! Real documents are seldom valid, so this walks a plain tree and gives what can be read. They are
//! also strangers' input: size, depth and expansion are bounded, and no `$ref` is fetched.
//! [`decode`] reads their UTF-8 or UTF-16, and that of manifests and exports.

mod document;
mod example;
mod node;
mod operation;
mod schema;
mod served;
mod source;
mod text;
mod tree;

pub use self::document::Document;
pub use self::node::Node;
pub use self::operation::{Body, Operation, Parameter, Response};
pub use self::schema::{Field, Schema};
pub use self::source::Fault;
pub use self::text::{Undecodable, decode};
