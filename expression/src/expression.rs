use crate::evaluate::Evaluator;
use crate::node::{Node, Reads};
use crate::{Budget, Environment, EvaluationError, Value};

/// A compiled expression.
pub struct Expression(pub(crate) Node);

impl Expression {
    /// A result of type string is always a [`Value::Text`].
    pub fn evaluate(
        &self,
        call: &dyn Environment,
        budget: &Budget,
    ) -> Result<Value, EvaluationError> {
        Ok(match Evaluator::new(call, budget).value(&self.0)? {
            Value::Address(address) => Value::Text(address.text.clone()),
            other => other,
        })
    }

    /// Evaluates a condition. A result that is not a bool is an error.
    pub fn holds(&self, call: &dyn Environment, budget: &Budget) -> Result<bool, EvaluationError> {
        Evaluator::new(call, budget).boolean(&self.0)
    }

    /// Whether the expression may read a request header, a query field or a template parameter.
    /// Any of them could hold a subscription key.
    pub fn reads_request(&self) -> bool {
        self.0.reads.any(Reads::HEADERS | Reads::QUERY | Reads::PARAMS)
    }

    pub fn reads_response(&self) -> bool {
        self.0.reads.any(Reads::RESPONSE)
    }

    pub fn reads_tokens(&self) -> bool {
        self.0.reads.any(Reads::TOKENS)
    }

    /// Whether the expression may read a header that the gateway adds to a request.
    pub fn reads_added_headers(&self) -> bool {
        self.0.reads.any(Reads::ADDED_HEADERS)
    }
}
