//! What has to hold for any text. The fuzz target checks the same.

use keygate_expression::{
    Budget, Compiler, Environment, EvaluationError, Form, Input, Place, Section, Value,
};

/// A call whose headers, query fields and texts all hold this.
pub struct Sample<'a>(pub &'a str);

impl Environment for Sample<'_> {
    fn read(&self, input: Input, budget: &Budget) -> Result<Value, EvaluationError> {
        let claims =
            serde_json::json!({"sub": "a", "roles": ["x", "y"], "n": 3, "deep": {"is": true}});
        match input {
            Input::Jwt | Input::Vars | Input::Params => Value::from_json(&claims, budget),
            Input::Status => Ok(Value::Int(200)),
            Input::Now => Ok(Value::Timestamp("2027-03-04T05:06:07Z".parse().unwrap())),
            _ => Value::text(self.0, budget),
        }
    }

    fn look_up(
        &self,
        _: Place,
        _: Form,
        _: &str,
        budget: &Budget,
    ) -> Result<Value, EvaluationError> {
        Value::text(self.0, budget)
    }
}

/// Whatever it is, it ends in a value, a failure or a mistake that has a place.
pub fn expression(text: &str, input: &str) {
    match Compiler::default().compile(text, Section::Outbound, &[]) {
        Err(mistake) => assert!(mistake.to_string().starts_with("line ")),
        Ok(expression) => {
            let (call, budget) = (Sample(input), Budget::default());
            drop(expression.pieces(&call, &Budget::default()));
            let value = expression.evaluate(&call, &budget);
            if let Ok(Value::Text(text)) = &value {
                assert!(text.len() <= 64 * 1024);
            }
            drop(value.and_then(|value| value.to_json(&budget)));
        }
    }
}
