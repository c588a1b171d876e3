//! The functions that need nothing but their arguments. Each pays before it works.

mod address;
mod convert;
mod text;
mod time;

use crate::{Budget, EvaluationError, Kind, Value};

type Outcome = Result<Value, EvaluationError>;

pub(crate) struct Function {
    pub name: &'static str,
    /// For each argument, the kinds that it may have. None listed: any.
    pub takes: &'static [&'static [Kind]],
    /// How many of them it cannot do without.
    pub needs: usize,
    pub gives: Kind,
    pub run: fn(&[Value], &Budget) -> Outcome,
}

const ANY: &[Kind] = &[];
const TEXT: &[Kind] = &[Kind::Text];
const INT: &[Kind] = &[Kind::Int];

pub(crate) fn all() -> impl Iterator<Item = &'static Function> {
    text::FUNCTIONS
        .iter()
        .chain(convert::FUNCTIONS)
        .chain(time::FUNCTIONS)
        .chain(address::FUNCTIONS)
}

const fn function(
    name: &'static str,
    takes: &'static [&'static [Kind]],
    gives: Kind,
    run: fn(&[Value], &Budget) -> Outcome,
) -> Function {
    Function { name, takes, needs: takes.len(), gives, run }
}

impl Function {
    const fn with_last_optional(self) -> Self {
        Self { needs: self.needs - 1, ..self }
    }

    /// Finds a time, a zone or an address that is written wrongly. Gives the value, if no call can change it.
    pub(crate) fn try_out<'a>(
        &self,
        literals: impl Iterator<Item = Option<&'a Value>>,
    ) -> Result<Option<Value>, EvaluationError> {
        let run = |arguments: &[Value]| (self.run)(arguments, &Budget::default());
        match (self.name, &literals.collect::<Vec<_>>()[..]) {
            ("timestamp" | "duration" | "cidr" | "ip", [Some(text)]) => {
                run(&[(*text).clone()]).map(Some)
            }
            (name, [_, Some(zone)]) if name.starts_with("get") => {
                run(&[Value::Timestamp(Default::default()), (*zone).clone()]).map(|_| None)
            }
            _ => Ok(None),
        }
    }

    pub(crate) fn usage(&self) -> String {
        let kinds = self.takes.iter().map(|kinds| kinds.first().map_or("value", |k| k.name()));
        let kinds: Vec<_> = kinds.take(self.needs).collect();
        match &kinds[..] {
            [first, rest @ ..] if !rest.is_empty() => {
                format!("{first}.{}({})", self.name, rest.join(", "))
            }
            _ => format!("{}({})", self.name, kinds.concat()),
        }
    }
}

fn text(value: &Value) -> Result<&str, EvaluationError> {
    if let Value::Text(text) = value { Ok(text) } else { Err(value.is_not("a string")) }
}

fn int(value: &Value) -> Result<i64, EvaluationError> {
    if let Value::Int(number) = value { Ok(*number) } else { Err(value.is_not("an int")) }
}

/// Text that is to be read as a number or a time. None of those is long.
fn short<'a>(text: &'a str, budget: &Budget) -> Result<&'a str, EvaluationError> {
    budget.spend(10 + text.len()).map(|()| text)
}
