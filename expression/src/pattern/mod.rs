//! The patterns of `matches`.
//!
//! `parse` reads RE2's syntax, which the regex crates read differently in many places. `alphabet`
//! gives each character a one-byte code. `compile` builds a complete DFA over the codes, so a
//! search takes one transition for each character, whatever the pattern.

mod alphabet;
mod char_set;
mod compile;
mod escape;
mod level_1;
mod limits;
mod parse;
mod tree;

pub(crate) use compile::{Pattern, Patterns};
