//! Reads OpenAPI 2.0, 3.0 and 3.1 documents. This crate serves the `keygate` command and offers no
//! stable API.
//!
//! Real documents are seldom valid, so the crate walks a plain tree and returns whatever it can
//! read. Documents are also untrusted input: size, depth and expansion are bounded, and no `$ref`
//! is fetched. [`decode`] turns UTF-8 or UTF-16 into text, for documents, manifests and exports.

mod body;
mod constraints;
mod document;
mod example;
mod json_schema;
mod members;
mod node;
mod operation;
mod parameter;
mod released;
mod schema;
mod served;
mod source;
mod style;
mod text;
mod tree;
mod xml;

pub use self::body::{Body, Form};
pub use self::document::Document;
pub use self::json_schema::RequestSchema;
pub use self::members::{Field, Member, Role};
pub use self::node::Node;
pub use self::operation::{Operation, Response};
pub use self::parameter::Parameter;
#[doc(hidden)]
pub use self::released::{Fault, Undecodable};
pub use self::schema::Schema;
pub use self::source::{ParseError, without_empty_end};
pub use self::style::{Escape, Shape, Style};
pub use self::text::{DecodeError, decode};
