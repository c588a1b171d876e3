use std::fmt::Display;

/// An invalid field, and what the user should write instead.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{field}: {remedy}")]
pub struct FieldError {
    pub field: String,
    pub remedy: String,
}

impl FieldError {
    pub fn new(field: impl Display, remedy: impl Display) -> Self {
        Self { field: field.to_string(), remedy: remedy.to_string() }
    }

    /// The same error, with `parent` put in front of its field.
    #[must_use]
    pub fn within(self, parent: impl Display) -> Self {
        let dot = if self.field.is_empty() { "" } else { "." };
        Self { field: format!("{parent}{dot}{}", self.field), ..self }
    }

    /// Returns an error for `field` unless `is_valid`.
    #[doc(hidden)]
    pub fn unless(is_valid: bool, field: &str, remedy: &str) -> Result<(), Self> {
        if is_valid { Ok(()) } else { Err(Self::new(field, remedy)) }
    }
}
