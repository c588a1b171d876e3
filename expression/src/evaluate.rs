//! Evaluates a syntax tree.

use std::sync::Arc;

use smol_str::{SmolStr, format_smolstr};

use crate::node::{Macro, Node, OptionalMethod, Syntax};
use crate::operators::{OUT_OF_RANGE, find};
use crate::{Budget, Environment, EvaluationError, Kind, Value};

/// The cost of formatting an error's message. `||` and `exists` may ignore many errors in one call.
const ERROR_STEPS: usize = 20;

pub(crate) struct Evaluator<'a> {
    pub call: &'a dyn Environment,
    pub budget: &'a Budget,
    locals: Vec<Value>,
}

impl<'a> Evaluator<'a> {
    pub(crate) fn new(call: &'a dyn Environment, budget: &'a Budget) -> Self {
        Self { call, budget, locals: Vec::new() }
    }

    pub(crate) fn boolean(&mut self, node: &Node) -> Result<bool, EvaluationError> {
        match self.value(node)? {
            Value::Bool(boolean) => Ok(boolean),
            other => Err(other.type_error("a bool")),
        }
    }

    pub(crate) fn text(&mut self, node: &Node) -> Result<SmolStr, EvaluationError> {
        match self.value(node)? {
            Value::Text(text) => Ok(text),
            Value::Address(address) => Ok(address.text.clone()),
            other => Err(other.type_error("a string")),
        }
    }

    pub(crate) fn value(&mut self, node: &Node) -> Result<Value, EvaluationError> {
        let budget = self.budget;
        budget.spend(2)?;
        Ok(match &node.syntax {
            Syntax::Literal(value) => value.clone(),
            Syntax::Input(input) => self.call.read(*input, budget)?,
            Syntax::Local(level) => self.locals[*level].clone(),
            Syntax::LookUp(place, form, name) => {
                self.call.look_up(*place, *form, &self.text(name)?, budget)?
            }
            Syntax::Uuid => budget.spend(20).map(|()| Value::Text(uuid()))?,
            Syntax::List(items) => {
                budget.spend(3)?;
                Value::List(Arc::new(
                    items.iter().map(|i| self.value(i)).collect::<Result<_, _>>()?,
                ))
            }
            Syntax::Map(entries) => self.map(entries)?,
            Syntax::Member { of, key, is_optional } => self.member(of, key, *is_optional)?,
            Syntax::Has(of, field) => {
                Value::Bool(match (self.value(of)?, Value::Text(field.clone())) {
                    (Value::Json(of), key) if of.kind() == Kind::Map => of.has(&key, budget)?,
                    (of, key) => get(&of, &key, budget)?.is_some(),
                })
            }
            Syntax::Not(inner) => Value::Bool(!self.boolean(inner)?),
            Syntax::Negate(inner) => match self.value(inner)? {
                Value::Int(number) => Value::Int(number.checked_neg().ok_or(OUT_OF_RANGE)?),
                Value::Double(number) => Value::Double(-number),
                other => return Err(other.type_error("a number")),
            },
            Syntax::Logic(decisive, terms) => {
                short_circuit(*decisive, terms.iter().map(|term| self.boolean(term)), budget)?
            }
            Syntax::Operations(first, rest) => {
                rest.iter().try_fold(self.value(first)?, |left, (operator, right)| {
                    operator.apply(&left, &self.value(right)?, budget)
                })?
            }
            Syntax::Conditional(cases, otherwise) => {
                let chosen = self.choose(cases, otherwise)?;
                self.value(chosen)?
            }
            Syntax::Function(function, arguments) => {
                let mut values: [Value; 4] = Default::default();
                for (value, argument) in values.iter_mut().zip(arguments) {
                    *value = self.value(argument)?;
                }
                budget.spend(4)?;
                (function.run)(&values[..arguments.len()], budget)?
            }
            Syntax::Matches(text, pattern) => {
                Value::Bool(pattern.is_match(&self.text(text)?, budget)?)
            }
            Syntax::OptionalMethod(method, optional, argument) => {
                self.optional_method(*method, optional, argument)?
            }
            Syntax::Macro(which, collection, rest) => {
                self.comprehension(*which, collection, rest)?
            }
        })
    }

    pub(crate) fn choose<'n>(
        &mut self,
        cases: &'n [(Node, Node)],
        otherwise: &'n Node,
    ) -> Result<&'n Node, EvaluationError> {
        for (condition, value) in cases {
            if self.boolean(condition)? {
                return Ok(value);
            }
        }
        Ok(otherwise)
    }

    fn map(&mut self, nodes: &[(Node, Node)]) -> Result<Value, EvaluationError> {
        self.budget.spend(3)?;
        let mut entries = Vec::with_capacity(nodes.len());
        for (key, value) in nodes {
            let key = self.value(key)?;
            if !matches!(key.kind(), Kind::Text | Kind::Int | Kind::Uint | Kind::Bool) {
                return Err(key.type_error("a map's key"));
            }
            if find(&entries, &key, self.budget)?.is_some() {
                return Err(EvaluationError::new("a map has one key twice"));
            }
            entries.push((key, self.value(value)?));
        }
        Ok(Value::Map(Arc::new(entries)))
    }

    fn member(
        &mut self,
        of: &Node,
        name: &Node,
        is_optional: bool,
    ) -> Result<Value, EvaluationError> {
        let (of, key) = (self.value(of)?, self.value(name)?);
        let found = get(&of, &key, self.budget)?;
        if is_optional || matches!(of, Value::Optional(_)) {
            return self.budget.spend(2).map(|()| Value::Optional(found.map(Arc::new)));
        }
        found.ok_or_else(|| match name.as_text().filter(|name| name.len() < 100) {
            Some(name) => {
                EvaluationError(format!("there is no {name}; test for it with has()").into())
            }
            None => EvaluationError::new("there is no such key or index"),
        })
    }

    fn optional_method(
        &mut self,
        method: OptionalMethod,
        optional: &Node,
        argument: &Node,
    ) -> Result<Value, EvaluationError> {
        use OptionalMethod::{FlatMap, Map, Or, OrValue};
        let optional = self.value(optional)?;
        self.budget.spend(4)?;
        let result = match (method, optional.as_optional()?) {
            (OrValue, Some(inner)) => return Ok(inner.clone()),
            (Or, Some(_)) | (Map | FlatMap, None) => return Ok(optional),
            (Or | OrValue, None) => self.value(argument)?,
            (Map | FlatMap, Some(inner)) => {
                self.locals.push(inner.clone());
                let result = self.value(argument);
                self.locals.pop();
                result?
            }
        };
        match method {
            OrValue => Ok(result),
            Map => Ok(Value::Optional(Some(Arc::new(result)))),
            Or | FlatMap => result.as_optional().map(drop).map(|()| result),
        }
    }

    fn comprehension(
        &mut self,
        which: Macro,
        collection: &Node,
        rest: &[Node],
    ) -> Result<Value, EvaluationError> {
        let (collection, budget) = (self.value(collection)?, self.budget);
        let (items, entries, in_document): (&[Value], &[(Value, Value)], _) = match &collection {
            Value::List(items) => (items, &[], None),
            Value::Map(entries) => (&[], entries, None),
            Value::Json(container) => (&[], &[], Some(container.children(budget))),
            other => return Err(other.type_error("a list or a map")),
        };
        let items = items.iter().chain(entries.iter().map(|(key, _)| key)).cloned().map(Ok);
        budget.spend(4)?;
        let (condition, mapping) = match (which, rest) {
            (Macro::Map, [mapping]) => (None, Some(mapping)),
            _ => (rest.first(), rest.get(1)),
        };
        // Each item's result, or `None` where the condition does not hold.
        let results = items.chain(in_document.into_iter().flatten()).map(|item| {
            let item: Value = budget.spend(2).and(item)?;
            self.locals.push(item.clone());
            let holds = condition.map_or(Ok(true), |condition| self.boolean(condition));
            let result = holds.and_then(|holds| {
                holds.then(|| mapping.map_or(Ok(item.clone()), |node| self.value(node))).transpose()
            });
            self.locals.pop();
            result
        });
        if let Macro::All | Macro::Exists = which {
            let results = results.map(|result| result.map(|kept| kept.is_some()));
            return short_circuit(which == Macro::Exists, results, budget);
        }
        let kept: Vec<_> = results.filter_map(Result::transpose).collect::<Result<_, _>>()?;
        Ok(match which {
            Macro::ExistsOne => Value::Bool(kept.len() == 1),
            _ => Value::List(Arc::new(kept)),
        })
    }
}

/// Evaluates `||`, `&&`, `exists` or `all`. As CEL specifies, a term that decides the result
/// overrides an error in any other term.
fn short_circuit(
    decisive: bool,
    results: impl Iterator<Item = Result<bool, EvaluationError>>,
    budget: &Budget,
) -> Result<Value, EvaluationError> {
    let mut combined = Ok(Value::Bool(!decisive));
    for boolean in results {
        match boolean {
            Ok(boolean) if boolean == decisive => return Ok(Value::Bool(decisive)),
            Ok(_) => {}
            Err(error) => {
                combined = budget.spend(ERROR_STEPS).map(|()| combined.and(Err(error)))?
            }
        }
    }
    combined
}

fn get(of: &Value, key: &Value, budget: &Budget) -> Result<Option<Value>, EvaluationError> {
    match (of, key) {
        (Value::Map(entries), _) => Ok(find(entries, key, budget)?.cloned()),
        (Value::List(items), _) => Ok(list_index(key)?.and_then(|at| items.get(at)).cloned()),
        (Value::Json(object), _) if object.kind() == Kind::Map => object.member(key, budget),
        (Value::Json(array), _) => list_index(key)?.map_or(Ok(None), |at| array.child(at, budget)),
        (Value::Optional(None) | Value::JsonNull, _) => Ok(None),
        (Value::Optional(Some(inner)), _) if !matches!(**inner, Value::Optional(_)) => {
            get(inner, key, budget)
        }
        (other, _) => Err(other.type_error("a map or a list")),
    }
}

/// Any whole number can be an index, whatever its type. `None` if no list has this index.
fn list_index(key: &Value) -> Result<Option<usize>, EvaluationError> {
    match *key {
        Value::Int(at) => Ok(at.try_into().ok()),
        Value::Uint(at) => Ok(at.try_into().ok()),
        Value::Double(at) if at.fract() == 0.0 => Ok((at as i64).try_into().ok()),
        _ => Err(key.type_error("an int")),
    }
}

fn uuid() -> SmolStr {
    let [a, b, c, d, e, f, g, h] = rand::random::<[u16; 8]>();
    let (d, e) = (d >> 4 | 0x4000, e >> 2 | 0x8000);
    format_smolstr!("{a:04x}{b:04x}-{c:04x}-{d:04x}-{e:04x}-{f:04x}{g:04x}{h:04x}")
}
