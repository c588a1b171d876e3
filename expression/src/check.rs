//! Makes nodes from their parts. Refuses types that could never work.

use std::sync::Arc;

use crate::error::SourceError;
use crate::node::{Macro, Node, OptionalMethod, Syntax};
use crate::operators::Operator;
use crate::{Input, Kind, Value};

pub(crate) type CheckResult = Result<Node, SourceError>;

const KEY_KINDS: &[Kind] = &[Kind::Text, Kind::Int, Kind::Uint, Kind::Bool];

/// Refuses a node whose type can never be one of `kinds`. An empty `kinds` allows any type.
pub(crate) fn expect(node: &Node, kinds: &[Kind]) -> Result<(), SourceError> {
    if node.kind == Kind::Any || kinds.is_empty() || kinds.contains(&node.kind) {
        return Ok(());
    }
    let wanted = kinds.iter().map(|kind| kind.name()).collect::<Vec<_>>().join(" or ");
    let hint = if kinds == [Kind::Bool] { "; compare it with something" } else { "" };
    Err((node.at, format!("this has the type {}, and has to be {wanted}{hint}", node.kind)))
}

pub(crate) fn optional_method(
    method: OptionalMethod,
    optional: Node,
    argument: Node,
    at: usize,
) -> CheckResult {
    expect(&optional, &[Kind::Optional])?;
    if matches!(method, OptionalMethod::Or | OptionalMethod::FlatMap) {
        expect(&argument, &[Kind::Optional])?;
    }
    let kind = if method == OptionalMethod::OrValue { Kind::Any } else { Kind::Optional };
    Ok(Node::new(Syntax::OptionalMethod(method, optional.into(), argument.into()), kind, at))
}

pub(crate) fn comprehension(
    which: Macro,
    collection: Node,
    rest: Vec<Node>,
    at: usize,
) -> CheckResult {
    expect(&collection, &[Kind::List, Kind::Map])?;
    match (which, &rest[..]) {
        (Macro::Map, [_]) => {}
        (Macro::Map, [condition, _]) | (_, [condition]) => expect(condition, &[Kind::Bool])?,
        _ => return Err((at, "give it a variable and an expression, like (x, x > 0)".into())),
    }
    let kind = if matches!(which, Macro::Filter | Macro::Map) { Kind::List } else { Kind::Bool };
    Ok(Node::new(Syntax::Macro(which, collection.into(), rest), kind, at))
}

pub(crate) fn member(of: Node, key: Node, is_optional: bool) -> CheckResult {
    if matches!(of.syntax, Syntax::Input(Input::Query)) {
        return Err((of.at, "write query(\"name\")".into()));
    }
    match key.kind {
        Kind::Text => expect(&of, &[Kind::Map, Kind::Optional])?,
        _ => expect(&of, &[Kind::List, Kind::Map, Kind::Optional])?,
    }
    let kind = match of.syntax {
        _ if is_optional || of.kind == Kind::Optional => Kind::Optional,
        Syntax::Input(Input::Params) => Kind::Text,
        _ => Kind::Any,
    };
    let at = of.at;
    Ok(Node::new(Syntax::Member { of: of.into(), key: key.into(), is_optional }, kind, at))
}

pub(crate) fn list(items: Vec<Node>, at: usize) -> Node {
    match items.iter().map(|item| item.as_literal().cloned()).collect() {
        Some(values) => Node::literal(Value::List(Arc::new(values)), at),
        None => Node::new(Syntax::List(items), Kind::List, at),
    }
}

pub(crate) fn map(entries: Vec<(Node, Node)>, at: usize) -> CheckResult {
    let mut seen = std::collections::HashSet::new();
    for (key, _) in &entries {
        expect(key, KEY_KINDS)?;
        if key.as_text().is_some_and(|text| !seen.insert(text)) {
            return Err((key.at, "this key is there already; remove one".into()));
        }
    }
    let literal = |(key, value): &(Node, Node)| {
        Some((key.as_text().and(key.as_literal())?.clone(), value.as_literal()?.clone()))
    };
    Ok(match entries.iter().map(literal).collect() {
        Some(values) => Node::literal(Value::Map(Arc::new(values)), at),
        None => Node::new(Syntax::Map(entries), Kind::Map, at),
    })
}

pub(crate) fn unary(is_logical_not: bool, node: Node, at: usize) -> CheckResult {
    expect(&node, if is_logical_not { &[Kind::Bool] } else { &[Kind::Int, Kind::Double] })?;
    Ok(match (is_logical_not, node.kind) {
        (true, _) => Node::new(Syntax::Not(node.into()), Kind::Bool, at),
        (false, kind) => Node::new(Syntax::Negate(node.into()), kind, at),
    })
}

pub(crate) fn logic(is_or: bool, terms: Vec<Node>) -> CheckResult {
    let terms = match <[Node; 1]>::try_from(terms) {
        Ok([only]) => return Ok(only),
        Err(terms) => terms,
    };
    terms.iter().try_for_each(|term| expect(term, &[Kind::Bool]))?;
    let at = terms.first().map_or(0, |first| first.at);
    Ok(Node::new(Syntax::Logic(is_or, terms), Kind::Bool, at))
}

pub(crate) fn operations(first: Node, rest: Vec<(Operator, Node)>) -> CheckResult {
    if rest.is_empty() {
        return Ok(first);
    }
    let kind = rest.iter().try_fold(first.kind, |left, (operator, right)| {
        operator.result_kind(left, right.kind).ok_or_else(|| {
            let (symbol, kind) = (operator.symbol(), right.kind);
            let message = match (left, kind) {
                (Kind::Text, Kind::Null) => "compare it with \"\", which stands for none",
                _ => "convert one side, as with string() or int()",
            };
            (right.at, format!("{left} {symbol} {kind} cannot work; {message}"))
        })
    })?;
    if let [(operator, second)] = &rest[..]
        && operator.is_ordering()
        && let Some(nan) = [&first, second].into_iter().find(|node| is_constant_nan(node))
    {
        return Err((nan.at, "this is NaN, which has no order; write a number".into()));
    }
    let at = first.at;
    Ok(Node::new(Syntax::Operations(first.into(), rest), kind, at))
}

/// Recognises `0.0 / 0.0` and `double("NaN")`. Ordering a NaN is an error at run time, so that a
/// caller who sends `NaN` cannot skip a guard such as `double(query("n")) > 100.0`.
fn is_constant_nan(node: &Node) -> bool {
    let is_zero = |node: &Node| matches!(node.as_literal(), Some(Value::Double(0.0)));
    match &node.syntax {
        Syntax::Operations(first, rest) => {
            matches!(&rest[..], [(Operator::Divide, second)] if is_zero(first) && is_zero(second))
        }
        Syntax::Function(function, arguments) => match (function.name, &arguments[..]) {
            ("dyn", [inner]) => is_constant_nan(inner),
            ("double", [text]) => text.as_text().is_some_and(|t| t.eq_ignore_ascii_case("nan")),
            _ => false,
        },
        _ => false,
    }
}

pub(crate) fn conditional(cases: Vec<(Node, Node)>, otherwise: Node) -> CheckResult {
    let Some(at) = cases.first().map(|(first, _)| first.at) else { return Ok(otherwise) };
    cases.iter().try_for_each(|(condition, _)| expect(condition, &[Kind::Bool]))?;
    let agree = cases.iter().all(|(_, value)| value.kind == otherwise.kind);
    let kind = if agree { otherwise.kind } else { Kind::Any };
    Ok(Node::new(Syntax::Conditional(cases, otherwise.into()), kind, at))
}
