//! Which syntax a gateway of feature level 1 refuses, so that the operator does not give it any.

use crate::node::{Node, OptionalMethod, Syntax};
use crate::{Input, Kind};

const NEW_FUNCTIONS: [&str; 6] = [
    "value",
    "json.encode",
    "json.decode",
    "optional.none",
    "optional.of",
    "optional.ofNonZeroValue",
];
const NEW_INPUTS: [Input; 8] = [
    Input::OriginalPath,
    Input::Query,
    Input::Rest,
    Input::RequestBody,
    Input::RequestJson,
    Input::ResponseBody,
    Input::ResponseJson,
    Input::ClientCertificate,
];

/// Whether this node itself, apart from its children, needs level 2.
pub(crate) fn is_new(node: &Node) -> bool {
    match &node.syntax {
        Syntax::Input(input) => NEW_INPUTS.contains(input) || matches!(input, Input::Tokens(_)),
        Syntax::Function(function, _) => NEW_FUNCTIONS.contains(&function.name),
        Syntax::OptionalMethod(method, ..) => *method != OptionalMethod::OrValue,
        Syntax::Matches(_, pattern) => !pattern.works_at_level_1(),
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
