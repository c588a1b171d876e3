//! Translates the common forms of C# policy expressions into CEL.
//!
//! `lex` finds the tokens and `parse` builds a syntax tree. `translate` walks the tree and builds a
//! [`Value`], with `azure_context` for Azure's `context` and `dotnet` for .NET's library. Any other
//! C# is an error: the translator never guesses.

mod azure_context;
mod dotnet;
mod error;
mod lex;
mod parse;
mod translate;
mod translation_context;
mod value;

pub(crate) use self::azure_context::{field, is_single_valued, variable_name};
pub(crate) use self::lex::{code_outside_strings, expression_length};
pub(crate) use self::translate::Translator;
pub(crate) use self::translation_context::{
    CallField, NamedResource, TranslationContext, Variable,
};
pub(crate) use self::value::{Type, Value, quote};
