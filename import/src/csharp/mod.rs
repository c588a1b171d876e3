//! C# policy expressions of the common forms, as CEL.
//!
//! `lex` finds the words and `parse` the shape. `translate` walks that, and builds a [`Value`] from
//! what `context` and `library` know. Whatever they do not know is refused, never guessed.

mod context;
mod error;
mod lex;
mod library;
mod parse;
mod setting;
mod translate;
mod value;

pub(crate) use self::context::{field, is_single_valued, variable_name};
pub(crate) use self::lex::{code_outside_strings, expression_length};
pub(crate) use self::setting::{Named, Setting, Thing, Variable};
pub(crate) use self::translate::Translator;
pub(crate) use self::value::{Type, Value, quote};
