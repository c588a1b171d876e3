//! The tokens that one Api's calls have used.

use std::collections::BTreeMap;
use std::sync::{Mutex, MutexGuard, PoisonError};

use keygate_llm::Tokens;

/// Callers choose a model's name, so further ones share a label.
const MAX_MODELS: usize = 32;
const OTHER: &str = "other";

/// By model: the counts of [`KINDS`](Self::KINDS), as reported and as estimated.
#[derive(Default)]
pub(crate) struct TokenMetrics(Mutex<BTreeMap<String, [[u64; 3]; 2]>>);

impl TokenMetrics {
    pub(super) const KINDS: [&str; 3] = ["input", "output", "cached"];

    pub(super) fn by_model(&self) -> MutexGuard<'_, BTreeMap<String, [[u64; 3]; 2]>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Only a model that the backend `has_served` gets a label of its own.
    pub(crate) fn count(&self, tokens: &Tokens, has_served: bool) {
        let (mut all, model) = (self.by_model(), &tokens.model);
        let is_plain =
            model.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"._:/@-".contains(&byte));
        let has_label = all.contains_key(model) || has_served && is_plain && all.len() < MAX_MODELS;
        let counts = all.entry(if has_label { model.clone() } else { OTHER.into() }).or_default();
        for (count, more) in counts[usize::from(tokens.estimated)].iter_mut().zip([
            tokens.input,
            tokens.output,
            tokens.cached,
        ]) {
            *count = count.saturating_add(more);
        }
    }
}
