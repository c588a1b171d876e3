//! Makes the nodes for named variables, functions and macros. Refuses unknown names.

use crate::check::{CheckResult, expect, optional_method};
use crate::environment::{INPUTS, LOOK_UPS};
use crate::node::{Macro, Node, OptionalMethod, Syntax};
use crate::pattern::Patterns;
use crate::{Input, Kind, Place, Section, Value, functions};

const OUTBOUND_ONLY: &str =
    "there is no response yet; move this policy to outbound, or read it in a limit's cost";
const ON_ERROR_ONLY: &str = "there is no error here; move this policy to onError";
const MACROS: [(&str, Macro); 6] = [
    ("all", Macro::All),
    ("exists", Macro::Exists),
    ("exists_one", Macro::ExistsOne),
    ("existsOne", Macro::ExistsOne),
    ("filter", Macro::Filter),
    ("map", Macro::Map),
];
const OPTIONAL_MACROS: [(&str, OptionalMethod); 2] =
    [("optMap", OptionalMethod::Map), ("optFlatMap", OptionalMethod::FlatMap)];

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
    let kind = match name {
        "google.protobuf.Timestamp" => Some(Kind::Timestamp),
        "google.protobuf.Duration" => Some(Kind::Duration),
        "optional_type" => Some(Kind::Optional),
        _ => types.find(|kind| kind.name() == name),
    };
    if let Some(kind) = kind {
        return Ok(Node::literal(Value::Type(kind), at));
    }
    match INPUTS.into_iter().find(|(known, ..)| *known == name) {
        Some(_) if name.starts_with("response.") && section == Section::Inbound => {
            Err((at, OUTBOUND_ONLY.into()))
        }
        Some((_, Input::RequestBody | Input::RequestJson, _)) if section == Section::OnError => {
            Err((
                at,
                "onError cannot read the request's body; keep what it needs with setVariable"
                    .into(),
            ))
        }
        Some(_) if name.starts_with("error.") && section != Section::OnError => {
            Err((at, ON_ERROR_ONLY.into()))
        }
        Some((_, input, kind)) => Ok(Node::new(Syntax::Input(input), kind, at)),
        None if name == "request.headers" => Err((at, "write header(\"Name\")".into())),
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
    } else if name == "or" || name == "orValue" {
        let [optional, fallback] =
            arguments.try_into().map_err(|_| usage(&format!("optional.{name}(value)")))?;
        let method = if name == "or" { OptionalMethod::Or } else { OptionalMethod::OrValue };
        return optional_method(method, optional, fallback, at);
    } else if name == "uuid" {
        (arguments.is_empty().then_some(Syntax::Uuid).ok_or_else(|| usage("uuid()"))?, Kind::Text)
    } else {
        let Some(function) = functions::all().find(|function| function.name == name) else {
            let special =
                LOOK_UPS.iter().map(|p| p.0).chain(["has", "matches", "uuid", "or", "orValue"]);
            let known = special.chain(functions::all().map(|function| function.name));
            let macros = MACROS.iter().map(|m| m.0).chain(OPTIONAL_MACROS.iter().map(|m| m.0));
            return Err((at, unknown("function", name, known.chain(macros))));
        };
        if !(function.required..=function.parameters.len()).contains(&arguments.len()) {
            return Err(usage(&function.usage()));
        }
        if name == "contains" && matches!(arguments[0].kind, Kind::List | Kind::Map) {
            return Err(usage("item in list"));
        }
        // So that it refuses the same bodies as `request.json`.
        if name == "json.decode" && matches!(arguments[0].syntax, Syntax::Input(Input::RequestBody))
        {
            return variable(at, "request.json", section);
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

pub(crate) fn optional_macro_named(name: &str) -> Option<OptionalMethod> {
    OPTIONAL_MACROS.into_iter().find_map(|(known, method)| (known == name).then_some(method))
}
