//! Checking a document against a JSON Schema, with the `jsonschema` crate.
//!
//! A tenant writes the schema and a stranger the document, and a worker is shared. So `weight` bounds
//! what a schema can do with one value, `patterns` what its patterns take, and `view` counts each look at the document.

mod patterns;
mod view;
mod weight;

use jsonschema::{PatternOptions, Validator};
use serde_json::Value;

pub use self::patterns::PatternAllowance;
use self::view::{Counted, within_steps};
use crate::error::BodyError;
use crate::json::document::Document;

/// What each thread may cache for each pattern.
const PATTERN_CACHE_BYTES: usize = 256 * 1024;
/// Every check may take this many steps, and some more for each byte of the document.
const STEPS: usize = 200_000;
const STEPS_PER_BYTE: usize = 4;
const MAX_MESSAGE_BYTES: usize = 400;

pub struct Schema {
    validator: Validator<Counted>,
    /// The steps that one look at the document counts as.
    step: usize,
}

/// The first way in which a document fails its schema.
pub struct Mismatch {
    /// It names the field, and may quote the document's keys but none of its values.
    pub message: String,
    /// The keyword's place in the schema.
    pub rule: String,
}

impl Schema {
    /// An error says what to correct.
    pub fn compile(schema: &Value, allowance: &mut PatternAllowance) -> Result<Self, String> {
        Self::compile_with(schema, allowance, false)
    }

    pub fn compile_with(
        schema: &Value,
        allowance: &mut PatternAllowance,
        checks_formats: bool,
    ) -> Result<Self, String> {
        let (weight, patterns) = weight::survey(schema)?;
        patterns.into_iter().try_for_each(|pattern| allowance.take(pattern))?;
        let (step, patterns) =
            (1 + weight / 64, PatternOptions::regex().dfa_size_limit(PATTERN_CACHE_BYTES));
        let options = jsonschema::options_for::<Counted>().offline().with_pattern_options(patterns);
        // These would compile a caller's text as a pattern, or take more than linear time.
        let costly = ["regex", "idn-hostname", "idn-email"];
        let options = costly.into_iter().fold(options, |all, name| all.with_format(name, |_| true));
        let validator =
            options.should_validate_formats(checks_formats).build(schema).map_err(|error| {
                format!(
                    "at {}: {}",
                    place(error.instance_path().as_str()),
                    shortened(error.to_string())
                )
            })?;
        Ok(Self { validator, step })
    }

    pub fn check(&self, document: &Document) -> Result<Option<Mismatch>, BodyError> {
        let steps = (STEPS + STEPS_PER_BYTE * document.root().raw().len()) / self.step;
        let is_valid = within_steps(document, steps, |root| self.validator.is_valid(root));
        if document.is_ambiguous() {
            return Err(BodyError::AmbiguousKey);
        }
        if is_valid.ok_or(BodyError::TooMuchWork)? {
            return Ok(None);
        }
        // Finding the error keeps those of all alternatives, so it gets less room.
        let found = within_steps(document, steps.min(STEPS), |root| {
            let error = self.validator.validate(root).err()?;
            let (at, why) = (place(error.instance_path().as_str()), error.masked_with("the value"));
            Some(Mismatch {
                message: shortened(format!("at {at}: {why}")),
                rule: error.schema_path().to_string(),
            })
        });
        let unplaced = || Mismatch {
            message: "at a place that takes too long to find".into(),
            rule: String::new(),
        };
        Ok(Some(found.flatten().unwrap_or_else(unplaced)))
    }
}

fn place(pointer: &str) -> &str {
    if pointer.is_empty() { "the top" } else { pointer }
}

fn shortened(mut text: String) -> String {
    if text.len() > MAX_MESSAGE_BYTES {
        text.truncate(text.floor_char_boundary(MAX_MESSAGE_BYTES));
        text.push('…');
    }
    text
}
