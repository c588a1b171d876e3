//! A row of usage: whose calls they were, and what they came to.

use std::ops::AddAssign;

use jiff::civil::Date;
use keygate_core::Name;
use smol_str::SmolStr;

/// Whose calls a row has, and to what. A report leaves empty what it does not group by.
#[derive(Debug, Clone, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Label {
    /// With an empty name, this is only the subscription's namespace.
    pub subscription: Option<Name>,
    /// The subscription's owner when the calls were made.
    pub owner: SmolStr,
    /// The Product that was the subscription's scope, if one was.
    pub product: Option<Name>,
    /// `None` for calls to an Api outside the subscription's scope.
    pub api: Option<Name>,
}

impl Label {
    /// Whether the calls were to a Product or an Api in `namespace`.
    pub fn is_published_in(&self, namespace: &str) -> bool {
        [&self.product, &self.api].into_iter().flatten().any(|name| name.namespace() == namespace)
    }
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Figures {
    /// Calls whose status was below 400.
    pub succeeded: u64,
    /// Calls that were admitted, and that got a 4xx or that their caller gave up.
    pub client_errors: u64,
    /// Calls that were admitted, and that got a 5xx or whose response the backend broke off.
    pub failed: u64,
    /// Calls that the gateway refused.
    pub refused: u64,
    pub request_bytes: u64,
    pub response_bytes: u64,
    pub microseconds: u64,
    pub input_tokens: u64,
    pub output_tokens: u64,
    pub cached_tokens: u64,
    pub total_tokens: u64,
    /// The part of `total_tokens` that no backend has reported.
    pub estimated_tokens: u64,
}

impl Figures {
    pub(crate) const COUNT: usize = 12;

    /// In the order in which Redis has them. A new figure goes at the end.
    fn each_mut(&mut self) -> [&mut u64; Self::COUNT] {
        [
            &mut self.succeeded,
            &mut self.client_errors,
            &mut self.failed,
            &mut self.refused,
            &mut self.request_bytes,
            &mut self.response_bytes,
            &mut self.microseconds,
            &mut self.input_tokens,
            &mut self.output_tokens,
            &mut self.cached_tokens,
            &mut self.total_tokens,
            &mut self.estimated_tokens,
        ]
    }

    pub(crate) fn to_array(mut self) -> [u64; Self::COUNT] {
        self.each_mut().map(|figure| *figure)
    }

    /// Missing figures are zero, and those of a later release are left out.
    pub(crate) fn from_values(values: impl IntoIterator<Item = u64>) -> Self {
        let mut figures = Self::default();
        figures.each_mut().into_iter().zip(values).for_each(|(figure, value)| *figure = value);
        figures
    }

    pub fn admitted(&self) -> u64 {
        self.succeeded.saturating_add(self.client_errors).saturating_add(self.failed)
    }

    pub fn calls(&self) -> u64 {
        self.admitted().saturating_add(self.refused)
    }

    pub fn bytes(&self) -> u64 {
        self.request_bytes.saturating_add(self.response_bytes)
    }

    /// The figures under the names that tables and events give them.
    pub(crate) fn named(&self) -> [(&'static str, u64); Self::COUNT + 1] {
        [
            ("calls", self.calls()),
            ("succeeded", self.succeeded),
            ("clientErrors", self.client_errors),
            ("failed", self.failed),
            ("refused", self.refused),
            ("requestBytes", self.request_bytes),
            ("responseBytes", self.response_bytes),
            ("inputTokens", self.input_tokens),
            ("outputTokens", self.output_tokens),
            ("cachedTokens", self.cached_tokens),
            ("totalTokens", self.total_tokens),
            ("estimatedTokens", self.estimated_tokens),
            ("microseconds", self.microseconds),
        ]
    }
}

impl AddAssign for Figures {
    fn add_assign(&mut self, more: Self) {
        for (figure, more) in self.each_mut().into_iter().zip(more.to_array()) {
            *figure = figure.saturating_add(more);
        }
    }
}

impl std::iter::Sum for Figures {
    fn sum<I: Iterator<Item = Self>>(all: I) -> Self {
        let mut sum = Self::default();
        all.for_each(|figures| sum += figures);
        sum
    }
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Row {
    /// `None` if the row is the sum of several days.
    pub day: Option<Date>,
    pub label: Label,
    pub figures: Figures,
}
