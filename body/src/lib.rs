//! Reads and changes bodies. This crate serves the `keygate` command and offers no API.
//!
//! A body is untrusted, so all that is made from one is paid for from a [`Room`] before it is
//! allocated. `coding` and `text` turn bytes into UTF-8. A [`Document`] indexes JSON in place, for
//! expressions, [`edit`], [`Schema`] and [`xml`]. A [`Transform`] changes a body while it streams.

mod coding;
mod error;
mod json;
mod replace;
mod room;
mod schema;
mod text;
mod transform;
pub mod xml;

pub use coding::Coding;
pub use error::BodyError;
pub use json::document::{Document, JsonKind, Node};
pub use json::edit::{Change, Edit, Pointer, edit};
pub use replace::Replacement;
pub use room::{Account, Buffer, Hold, Room};
pub use schema::{Mismatch, PatternAllowance, Schema};
pub use text::Charset;
pub use transform::{Next, Transform};
