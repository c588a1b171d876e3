//! The counts that a response has reported, by the names that each provider gives them.

use crate::tokens::MAX_TOKENS;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Count {
    Input,
    Output,
    Total,
    /// A part of the input.
    CachedWithin,
    /// These four come on top of the input or the output.
    CacheRead,
    CacheWritten,
    ToolInput,
    Thoughts,
}

impl Count {
    /// For a key of the usage object itself.
    pub(crate) fn named(key: &[u8]) -> Option<Self> {
        Some(match key {
            b"prompt_tokens" | b"input_tokens" | b"promptTokenCount" => Self::Input,
            b"completion_tokens" | b"output_tokens" | b"candidatesTokenCount" => Self::Output,
            b"total_tokens" | b"totalTokenCount" => Self::Total,
            b"cachedContentTokenCount" => Self::CachedWithin,
            b"cache_read_input_tokens" => Self::CacheRead,
            b"cache_creation_input_tokens" => Self::CacheWritten,
            b"toolUsePromptTokenCount" => Self::ToolInput,
            b"thoughtsTokenCount" => Self::Thoughts,
            _ => return None,
        })
    }
}

/// A stream's counts are running totals, so a later one replaces an earlier one.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Report([Option<u64>; 8]);

impl Report {
    pub(crate) fn get(&self, count: Count) -> Option<u64> {
        self.0[count as usize]
    }

    pub(crate) fn set(&mut self, count: Count, value: u64) {
        self.0[count as usize] = Some(value.min(MAX_TOKENS));
    }

    pub(crate) fn is_empty(&self) -> bool {
        *self == Self::default()
    }

    /// Some servers write 0 for what they have not counted, so that replaces nothing.
    pub(crate) fn update(&mut self, later: &Self) {
        let counted = |at: usize| later.0[at].filter(|count| *count > 0);
        self.0 = std::array::from_fn(|at| counted(at).or(self.0[at]).or(later.0[at]));
    }

    fn sum(&self, counts: &[Count]) -> u64 {
        counts.iter().filter_map(|count| self.get(*count)).sum()
    }

    /// Proxies that give OpenAI's shape to Anthropic's counts state the cache both ways, and have
    /// added it to the input already.
    fn is_cache_within_input(&self) -> bool {
        self.get(Count::CachedWithin).is_some()
    }

    pub(crate) fn input(&self) -> Option<u64> {
        let cache = self.sum(&[Count::CacheRead, Count::CacheWritten]);
        let extra =
            self.sum(&[Count::ToolInput]) + if self.is_cache_within_input() { 0 } else { cache };
        self.get(Count::Input).map(|own| own + extra).filter(|all| *all > 0)
    }

    /// Some servers count reasoning only in their total.
    pub(crate) fn output(&self, input: u64) -> u64 {
        let by_total = self.get(Count::Total).unwrap_or(0).saturating_sub(input);
        self.sum(&[Count::Output, Count::Thoughts]).max(by_total)
    }

    pub(crate) fn cached(&self) -> u64 {
        self.get(Count::CachedWithin).or(self.get(Count::CacheRead)).unwrap_or(0)
    }
}
