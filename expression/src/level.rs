//! Which syntax a gateway of feature level 1 refuses, so that the operator does not give it any.

use crate::Kind;
use crate::node::{Node, OptionalMethod, Syntax};

const NEW_FUNCTIONS: [&str; 4] =
    ["value", "optional.none", "optional.of", "optional.ofNonZeroValue"];

/// Whether this node itself, apart from its children, needs level 2.
pub(crate) fn is_new(node: &Node) -> bool {
    match &node.syntax {
        Syntax::Function(function, _) => NEW_FUNCTIONS.contains(&function.name),
        Syntax::OptionalMethod(method, ..) => *method != OptionalMethod::OrValue,
        Syntax::Matches(_, pattern) => !is_valid_at_level_1(pattern.source()),
        Syntax::Literal(value) => names_a_new_type(value),
        _ => false,
    }
}

fn names_a_new_type(value: &crate::Value) -> bool {
    match value {
        crate::Value::Type(kind) => {
            matches!(kind, Kind::Timestamp | Kind::Duration | Kind::Optional)
        }
        crate::Value::List(items) => items.iter().any(names_a_new_type),
        crate::Value::Map(entries) => entries.iter().any(|(_, value)| names_a_new_type(value)),
        _ => false,
    }
}

/// Level 1 gives a pattern to the regex crate, with `\d`, `\s` and `\w` as classes of their own, and
/// without Unicode if the pattern has the flag `i`.
fn is_valid_at_level_1(pattern: &str) -> bool {
    let (mut rewritten, mut characters) = (String::new(), pattern.chars());
    while let Some(character) = characters.next() {
        match (character == '\\').then(|| characters.next()).flatten() {
            Some('d' | 'D' | 's' | 'S' | 'w' | 'W') => rewritten.push_str("[a]"),
            Some(sign @ ('<' | '>')) => rewritten.push(sign),
            escaped => rewritten.extend(std::iter::once(character).chain(escaped)),
        }
    }
    let mut flags = pattern.split("(?").skip(1).flat_map(|rest| {
        rest.chars().take_while(|flag| flag.is_ascii_alphabetic() || *flag == '-')
    });
    let mut parser = regex_syntax::ParserBuilder::new();
    parser.unicode(!flags.any(|flag| flag == 'i')).utf8(false).build().parse(&rewritten).is_ok()
}
