use serde::Serialize;

/// No count is above this, so that sums stay exact wherever they are kept.
pub(crate) const MAX_TOKENS: u64 = 1 << 40;
pub(crate) const MAX_MODEL_BYTES: usize = 128;

/// What one call has used, in the same terms for every provider.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Tokens {
    /// With the cached ones.
    pub input: u64,
    /// With those for reasoning.
    pub output: u64,
    pub cached: u64,
    pub total: u64,
    pub model: String,
    /// The backend has not reported all of it.
    pub estimated: bool,
}

impl Tokens {
    pub(crate) fn estimated(input: u64, output: u64, model: &str) -> Self {
        let (input, output) = (input.min(MAX_TOKENS), output.min(MAX_TOKENS));
        let model = model[..model.floor_char_boundary(MAX_MODEL_BYTES)].into();
        Self { input, output, cached: 0, total: input + output, model, estimated: true }
    }

    /// For a stream whose caller has left before any of it came.
    #[must_use]
    pub fn without_output(&self) -> Self {
        Self { output: 0, total: self.input, ..self.clone() }
    }
}
