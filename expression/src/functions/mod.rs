//! The functions that read only their arguments. Each charges the budget before it does its work.

mod address;
mod arguments;
mod convert;
mod function;
mod json;
mod optional;
mod text;
mod time;

pub(crate) use function::Function;

pub(crate) fn all() -> impl Iterator<Item = &'static Function> {
    text::FUNCTIONS
        .iter()
        .chain(convert::FUNCTIONS)
        .chain(json::FUNCTIONS)
        .chain(optional::FUNCTIONS)
        .chain(time::FUNCTIONS)
        .chain(address::FUNCTIONS)
}
