//! The calls of OpenAI's, Anthropic's and Gemini's APIs. This crate serves the `keygate` command and
//! offers no API.
//!
//! A path is an [`Endpoint`]. A [`Request`] says how many [`Tokens`] a call may use, and a [`Reader`]
//! finds in the passing response how many it has used. Nothing here does I/O.

mod endpoint;
mod error;
mod estimate;
#[cfg(any(test, fuzzing))]
pub mod properties;
mod reader;
mod report;
mod request;
mod scanner;
mod spec;
mod tokens;

pub use endpoint::Endpoint;
pub use estimate::estimate;
pub use reader::Reader;
pub use request::Request;
pub use spec::{Llm, LlmFormat};
pub use tokens::Tokens;
