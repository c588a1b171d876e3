//! Translates the common forms of C# policy expressions into CEL.
//!
//! `lex` finds the tokens and `parse` builds a syntax tree. `translate` walks the tree and builds a
//! [`Value`], with `azure_context` for Azure's `context` `dotnet` for .NET's library and `json` for Json.NET. Any other
//! C# is an error: the translator never guesses.

mod azure_context;
mod caller;
mod cel;
mod dotnet;
mod error;
mod json;
mod last_error;
mod lex;
mod operators;
mod parse;
mod pattern;
mod token;
mod translate;
mod translation_context;
mod value;

pub(crate) use self::azure_context::{KEY_AS_COUNTER, is_single_valued};
pub(crate) use self::caller::NAME as SUBSCRIPTION_NAME;
pub(crate) use self::cel::{field, variable_name};
pub(crate) use self::lex::{code_outside_strings, expression_length};
pub(crate) use self::translate::Translator;
pub(crate) use self::translation_context::{
    CallField, Caller, Estate, NamedResource, TranslationContext, VALIDATED_HEADER, Variable,
};
pub(crate) use self::value::{Change, Type, Value, quote};
