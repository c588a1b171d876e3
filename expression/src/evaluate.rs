//! Running a compiled expression.

use std::sync::Arc;

use smol_str::{SmolStr, format_smolstr};

use crate::node::{Macro, Node, Shape};
use crate::operators::{OUT_OF_RANGE, find};
use crate::{Budget, Environment, EvaluationError, Value};

/// Making a failure's words, which `||` and `exists` may then pass over.
const FAILING: usize = 20;

pub(crate) struct Evaluator<'a> {
    pub call: &'a dyn Environment,
    pub budget: &'a Budget,
    locals: Vec<Value>,
}

impl<'a> Evaluator<'a> {
    pub(crate) fn new(call: &'a dyn Environment, budget: &'a Budget) -> Self {
        Self { call, budget, locals: Vec::new() }
    }

    pub(crate) fn truth(&mut self, node: &Node) -> Result<bool, EvaluationError> {
        match self.value(node)? {
            Value::Bool(truth) => Ok(truth),
            other => Err(other.is_not("a bool")),
        }
    }

    pub(crate) fn text(&mut self, node: &Node) -> Result<SmolStr, EvaluationError> {
        match self.value(node)? {
            Value::Text(text) => Ok(text),
            other => Err(other.is_not("a string")),
        }
    }

    pub(crate) fn value(&mut self, node: &Node) -> Result<Value, EvaluationError> {
        let budget = self.budget;
        budget.spend(2)?;
        Ok(match &node.shape {
            Shape::Literal(value) => value.clone(),
            Shape::Input(input) => self.call.read(*input, budget)?,
            Shape::Local(level) => self.locals[*level].clone(),
            Shape::LookUp(place, form, name) => {
                self.call.look_up(*place, *form, &self.text(name)?, budget)?
            }
            Shape::Uuid => budget.spend(20).map(|()| Value::Text(uuid()))?,
            Shape::List(items) => {
                budget.spend(3)?;
                Value::List(Arc::new(
                    items.iter().map(|i| self.value(i)).collect::<Result<_, _>>()?,
                ))
            }
            Shape::Map(entries) => self.map(entries)?,
            Shape::Member { of, key, is_optional } => self.member(of, key, *is_optional)?,
            Shape::Has(of, field) => {
                Value::Bool(get(&self.value(of)?, &Value::Text(field.clone()), budget)?.is_some())
            }
            Shape::Not(inner) => Value::Bool(!self.truth(inner)?),
            Shape::Negate(inner) => match self.value(inner)? {
                Value::Int(number) => Value::Int(number.checked_neg().ok_or(OUT_OF_RANGE)?),
                Value::Double(number) => Value::Double(-number),
                other => return Err(other.is_not("a number")),
            },
            Shape::Logic(decisive, terms) => {
                decide(*decisive, terms.iter().map(|term| self.truth(term)), budget)?
            }
            Shape::Operations(first, rest) => {
                rest.iter().try_fold(self.value(first)?, |left, (operator, right)| {
                    operator.apply(&left, &self.value(right)?, budget)
                })?
            }
            Shape::Choice(cases, otherwise) => {
                let chosen = self.choose(cases, otherwise)?;
                self.value(chosen)?
            }
            Shape::Function(function, arguments) => {
                let mut values: [Value; 4] = Default::default();
                for (value, argument) in values.iter_mut().zip(arguments) {
                    *value = self.value(argument)?;
                }
                budget.spend(4)?;
                (function.run)(&values[..arguments.len()], budget)?
            }
            Shape::Matches(text, pattern) => Value::Bool(pattern.is_in(&self.text(text)?, budget)?),
            Shape::Macro(which, over, rest) => self.each(*which, over, rest)?,
        })
    }

    pub(crate) fn choose<'n>(
        &mut self,
        cases: &'n [(Node, Node)],
        otherwise: &'n Node,
    ) -> Result<&'n Node, EvaluationError> {
        for (condition, value) in cases {
            if self.truth(condition)? {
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
            if !matches!(key, Value::Text(_) | Value::Int(_) | Value::Uint(_) | Value::Bool(_)) {
                return Err(key.is_not("a map's key"));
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
        let found = get(&of, &key, self.budget)?.cloned();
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

    fn each(&mut self, which: Macro, over: &Node, rest: &[Node]) -> Result<Value, EvaluationError> {
        let (over, budget) = (self.value(over)?, self.budget);
        let (items, entries): (&[Value], &[(Value, Value)]) = match &over {
            Value::List(items) => (items, &[]),
            Value::Map(entries) => (&[], entries),
            other => return Err(other.is_not("a list or a map")),
        };
        budget.spend(4)?;
        let (condition, mapping) = match (which, rest) {
            (Macro::Map, [mapping]) => (None, Some(mapping)),
            _ => (rest.first(), rest.get(1)),
        };
        // Each item's result, or `None` where the condition does not hold.
        let results = items.iter().chain(entries.iter().map(|(key, _)| key)).map(|item| {
            budget.spend(2)?;
            self.locals.push(item.clone());
            let holds = condition.map_or(Ok(true), |condition| self.truth(condition));
            let result = holds.and_then(|holds| {
                holds.then(|| mapping.map_or(Ok(item.clone()), |node| self.value(node))).transpose()
            });
            self.locals.pop();
            result
        });
        if let Macro::All | Macro::Exists = which {
            let truths = results.map(|result| result.map(|kept| kept.is_some()));
            return decide(which == Macro::Exists, truths, budget);
        }
        let kept: Vec<_> = results.filter_map(Result::transpose).collect::<Result<_, _>>()?;
        Ok(match which {
            Macro::ExistsOne => Value::Bool(kept.len() == 1),
            _ => Value::List(Arc::new(kept)),
        })
    }
}

/// As in all CEL, a term that decides the result makes up for another that fails.
fn decide(
    decisive: bool,
    truths: impl Iterator<Item = Result<bool, EvaluationError>>,
    budget: &Budget,
) -> Result<Value, EvaluationError> {
    let mut outcome = Ok(Value::Bool(!decisive));
    for truth in truths {
        match truth {
            Ok(truth) if truth == decisive => return Ok(Value::Bool(decisive)),
            Ok(_) => {}
            Err(failure) => outcome = budget.spend(FAILING).map(|()| outcome.and(Err(failure)))?,
        }
    }
    outcome
}

fn get<'v>(
    of: &'v Value,
    key: &Value,
    budget: &Budget,
) -> Result<Option<&'v Value>, EvaluationError> {
    match (of, key) {
        (Value::Map(entries), _) => find(entries, key, budget),
        (Value::List(items), Value::Int(at)) => {
            Ok(usize::try_from(*at).ok().and_then(|at| items.get(at)))
        }
        (Value::List(_), other) => Err(other.is_not("an int")),
        (Value::Optional(None), _) => Ok(None),
        (Value::Optional(Some(inner)), _) if !matches!(**inner, Value::Optional(_)) => {
            get(inner, key, budget)
        }
        (other, _) => Err(other.is_not("a map or a list")),
    }
}

fn uuid() -> SmolStr {
    let [a, b, c, d, e, f, g, h] = rand::random::<[u16; 8]>();
    let (d, e) = (d >> 4 | 0x4000, e >> 2 | 0x8000);
    format_smolstr!("{a:04x}{b:04x}-{c:04x}-{d:04x}-{e:04x}-{f:04x}{g:04x}{h:04x}")
}
