//! Properties that hold for any expression text. The fuzz target checks the same properties.

use keygate_expression::{
    Budget, Compiler, Environment, EvaluationError, Form, Input, Place, Section, Value,
};

/// A call whose headers, query fields and string variables all have this value.
pub struct Sample<'a>(pub &'a str);

impl Environment for Sample<'_> {
    fn read(&self, input: Input, budget: &Budget) -> Result<Value, EvaluationError> {
        let claims =
            serde_json::json!({"sub": "a", "roles": ["x", "y"], "n": 3, "deep": {"is": true}});
        match input {
            Input::Jwt | Input::Vars | Input::Params | Input::ClientCertificate => {
                Value::from_json(&claims, budget)
            }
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

/// Any text gives a value, an evaluation error, or a compile error with a position.
pub fn expression(text: &str, input: &str) {
    match Compiler::default().compile(text, Section::Outbound, &[]) {
        Err(error) => assert!(error.to_string().starts_with("line ")),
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
