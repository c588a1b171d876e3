//! Makes nodes from their parts. Refuses unknown names, and types that could never work.

use std::sync::Arc;

use crate::environment::{INPUTS, LOOK_UPS};
use crate::error::SourceError;
use crate::node::{Macro, Node, Syntax};
use crate::operators::Operator;
use crate::pattern::Patterns;
use crate::{Input, Kind, Place, Section, Value, functions};

type CheckResult = Result<Node, SourceError>;

const OUTBOUND_ONLY: &str = "there is no response yet; move this policy to outbound";
const ON_ERROR_ONLY: &str = "there is no error here; move this policy to onError";
const KEY_KINDS: &[Kind] = &[Kind::Text, Kind::Int, Kind::Uint, Kind::Bool];
const MACROS: [(&str, Macro); 6] = [
    ("all", Macro::All),
    ("exists", Macro::Exists),
    ("exists_one", Macro::ExistsOne),
    ("existsOne", Macro::ExistsOne),
    ("filter", Macro::Filter),
    ("map", Macro::Map),
];

/// Refuses a node whose type can never be one of `kinds`. An empty `kinds` allows any type.
pub(crate) fn expect(node: &Node, kinds: &[Kind]) -> Result<(), SourceError> {
    if node.kind == Kind::Any || kinds.is_empty() || kinds.contains(&node.kind) {
        return Ok(());
    }
    let wanted = kinds.iter().map(|kind| kind.name()).collect::<Vec<_>>().join(" or ");
    let hint = if kinds == [Kind::Bool] { "; compare it with something" } else { "" };
    Err((node.at, format!("this has the type {}, and has to be {wanted}{hint}", node.kind)))
}

fn unknown<'a>(what: &str, name: &str, known: impl Iterator<Item = &'a str>) -> String {
    let known: Vec<_> = known.collect();
    let distance = |known: &str| strsim::osa_distance(&name.to_lowercase(), &known.to_lowercase());
    match known
        .iter()
        .min_by_key(|known| distance(known))
        .filter(|known| distance(known) * 4 <= name.len().max(4))
    {
        Some(nearest) => format!("unknown {what} {name}; did you mean {nearest}?"),
        None => format!("unknown {what} {name}; write one of {}", known.join(", ")),
    }
}

pub(crate) fn variable(at: usize, name: &str, section: Section) -> CheckResult {
    use Kind::{Bool, Bytes, Double, Int, List, Map, Null, Text, Type, Uint};
    let mut types = [Null, Bool, Int, Uint, Double, Text, Bytes, List, Map, Type].into_iter();
    if let Some(kind) = types.find(|kind| kind.name() == name) {
        return Ok(Node::literal(Value::Type(kind), at));
    }
    match INPUTS.into_iter().find(|(known, ..)| *known == name) {
        Some((_, Input::Status, _)) if section == Section::Inbound => {
            Err((at, OUTBOUND_ONLY.into()))
        }
        Some(_) if name.starts_with("error.") && section != Section::OnError => {
            Err((at, ON_ERROR_ONLY.into()))
        }
        Some((_, input, kind)) => Ok(Node::new(Syntax::Input(input), kind, at)),
        None if name == "request.headers" => Err((at, "write header(\"Name\")".into())),
        None if name == "request.query" => Err((at, "write query(\"name\")".into())),
        None => Err((at, unknown("variable", name, INPUTS.iter().map(|(name, ..)| *name)))),
    }
}

/// `a.f(b)` and `f(a, b)` are the same.
pub(crate) fn call(
    at: usize,
    name: &str,
    mut arguments: Vec<Node>,
    section: Section,
    patterns: &mut Patterns,
) -> CheckResult {
    let usage = |form: &str| (at, format!("write it like {form}"));
    let (syntax, kind) = if let Some((_, place, form, kind)) =
        LOOK_UPS.into_iter().find(|(n, ..)| *n == name)
    {
        if place == Place::ResponseHeader && section == Section::Inbound {
            return Err((at, OUTBOUND_ONLY.into()));
        }
        let [only] = arguments.try_into().map_err(|_| usage(&format!("{name}(\"Name\")")))?;
        expect(&only, &[Kind::Text])?;
        (Syntax::LookUp(place, form, only.into()), kind)
    } else if name == "has" {
        match (arguments.pop().map(|last| last.syntax), arguments.is_empty()) {
            (Some(Syntax::Member { of, key, .. }), true) => {
                let field = key.as_text().ok_or_else(|| usage("has(jwt.tier)"))?;
                (Syntax::Has(of, field.clone()), Kind::Bool)
            }
            _ => return Err(usage("has(jwt.tier)")),
        }
    } else if name == "matches" {
        let [text, pattern] = arguments.try_into().map_err(|_| usage("text.matches(\"^a+$\")"))?;
        expect(&text, &[Kind::Text])?;
        let source = pattern.as_text().ok_or("write the pattern itself here, in quotes".into());
        let compiled = source.and_then(|source| patterns.compile(source));
        (
            Syntax::Matches(text.into(), compiled.map_err(|message| (pattern.at, message))?),
            Kind::Bool,
        )
    } else if name == "uuid" {
        (arguments.is_empty().then_some(Syntax::Uuid).ok_or_else(|| usage("uuid()"))?, Kind::Text)
    } else {
        let Some(function) = functions::all().find(|function| function.name == name) else {
            let special = LOOK_UPS.iter().map(|p| p.0).chain(["has", "matches", "uuid"]);
            let known = special.chain(functions::all().map(|function| function.name));
            return Err((at, unknown("function", name, known.chain(MACROS.iter().map(|m| m.0)))));
        };
        if !(function.required..=function.parameters.len()).contains(&arguments.len()) {
            return Err(usage(&function.usage()));
        }
        if name == "contains" && matches!(arguments[0].kind, Kind::List | Kind::Map) {
            return Err(usage("item in list"));
        }
        arguments
            .iter()
            .zip(function.parameters)
            .try_for_each(|(node, kinds)| expect(node, kinds))?;
        let literals = arguments.iter().map(Node::as_literal);
        if let Some(value) =
            function.evaluate_literals(literals).map_err(|message| (at, message.to_string()))?
        {
            return Ok(Node::literal(value, at));
        }
        (Syntax::Function(function, arguments), function.result_kind)
    };
    Ok(Node::new(syntax, kind, at))
}

pub(crate) fn macro_named(name: &str) -> Option<Macro> {
    MACROS.into_iter().find_map(|(known, which)| (known == name).then_some(which))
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
        Some((Value::Text(key.as_text()?.clone()), value.as_literal()?.clone()))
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
    let at = first.at;
    Ok(Node::new(Syntax::Operations(first.into(), rest), kind, at))
}

pub(crate) fn conditional(cases: Vec<(Node, Node)>, otherwise: Node) -> CheckResult {
    let Some(at) = cases.first().map(|(first, _)| first.at) else { return Ok(otherwise) };
    cases.iter().try_for_each(|(condition, _)| expect(condition, &[Kind::Bool]))?;
    let agree = cases.iter().all(|(_, value)| value.kind == otherwise.kind);
    let kind = if agree { otherwise.kind } else { Kind::Any };
    Ok(Node::new(Syntax::Conditional(cases, otherwise.into()), kind, at))
}
