//! A function's signature and implementation.

use crate::address::is_dotted_ipv4_mapped;
use crate::{Budget, EvaluationError, Kind, Value};

pub(super) type FunctionResult = Result<Value, EvaluationError>;

pub(crate) struct Function {
    pub name: &'static str,
    /// The types that each argument may have. An empty list allows any type.
    pub parameters: &'static [&'static [Kind]],
    /// How many arguments are required. The rest are optional.
    pub required: usize,
    pub result_kind: Kind,
    pub run: fn(&[Value], &Budget) -> FunctionResult,
}

pub(super) const ANY: &[Kind] = &[];
pub(super) const TEXT: &[Kind] = &[Kind::Text];
pub(super) const INT: &[Kind] = &[Kind::Int];

pub(super) const fn function(
    name: &'static str,
    parameters: &'static [&'static [Kind]],
    result_kind: Kind,
    run: fn(&[Value], &Budget) -> FunctionResult,
) -> Function {
    Function { name, parameters, required: parameters.len(), result_kind, run }
}

impl Function {
    pub(super) const fn with_last_optional(self) -> Self {
        Self { required: self.required - 1, ..self }
    }

    /// Checks a literal time, zone or address at compile time. Returns the function's result if
    /// the result is a constant.
    pub(crate) fn evaluate_literals<'a>(
        &self,
        literals: impl Iterator<Item = Option<&'a Value>>,
    ) -> Result<Option<Value>, EvaluationError> {
        let run = |arguments: &[Value]| (self.run)(arguments, &Budget::default());
        match (self.name, &literals.collect::<Vec<_>>()[..]) {
            // Only a literal is refused. A dual-stack proxy writes its clients' addresses this way.
            ("cidr" | "ip", [Some(Value::Text(text))]) if is_dotted_ipv4_mapped(text) => {
                Err(EvaluationError::new("write it as IPv4, without ::ffff:"))
            }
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
        let kinds = self.parameters.iter().map(|kinds| kinds.first().map_or("value", |k| k.name()));
        let kinds: Vec<_> = kinds.take(self.required).collect();
        match &kinds[..] {
            [first, rest @ ..] if !rest.is_empty() => {
                format!("{first}.{}({})", self.name, rest.join(", "))
            }
            _ => format!("{}({})", self.name, kinds.concat()),
        }
    }
}
