//! JSON that stays in its own bytes. A tree such as `serde_json`'s would copy every text, round large
//! numbers and hide a repeated key.

pub(crate) mod document;
pub(crate) mod edit;
mod parse;
mod string;
mod token;
