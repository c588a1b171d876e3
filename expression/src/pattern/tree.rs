//! A parsed pattern.

use regex_syntax::hir::{Hir, Look, Repetition};

/// The limit on a repeat's count, and on the product of the counts of nested repeats. RE2's is 1,000,
/// but released patterns may have any count that fits in memory.
pub(super) const MAX_COUNT: u32 = 4096;

pub(super) enum Tree {
    /// One character from a set, by the set's index.
    Character(usize),
    Assertion(Look),
    Sequence(Vec<Tree>),
    Alternatives(Vec<Tree>),
    Repeat {
        min: u32,
        max: Option<u32>,
        is_greedy: bool,
        item: Box<Tree>,
    },
}

impl Tree {
    fn children(&self) -> &[Self] {
        match self {
            Self::Character(_) | Self::Assertion(_) => &[],
            Self::Sequence(items) | Self::Alternatives(items) => items,
            Self::Repeat { item, .. } => std::slice::from_ref(item),
        }
    }

    pub(super) fn height(&self) -> usize {
        self.children().iter().map(|child| child.height() + 1).max().unwrap_or(0)
    }

    pub(super) fn has_word_boundary(&self) -> bool {
        matches!(self, Self::Assertion(Look::WordAscii | Look::WordAsciiNegate))
            || self.children().iter().any(Self::has_word_boundary)
    }

    /// The largest product of the counts of nested repeats.
    pub(super) fn copies(&self) -> u32 {
        let inner = self.children().iter().map(Self::copies).max().unwrap_or(1);
        match *self {
            Self::Repeat { max: Some(0), .. } => 1,
            Self::Repeat { min, max, .. } => max.unwrap_or(min).max(1).saturating_mul(inner),
            _ => inner,
        }
    }

    /// `classes` has the translation of each character set.
    pub(super) fn to_hir(&self, classes: &[Hir]) -> Hir {
        let mut children = Vec::new();
        for child in self.children() {
            children.push(child.to_hir(classes));
        }
        match *self {
            Self::Character(set) => classes[set].clone(),
            Self::Assertion(look) => Hir::look(look),
            Self::Sequence(_) => Hir::concat(children),
            Self::Alternatives(_) => Hir::alternation(children),
            Self::Repeat { min, max, is_greedy: greedy, .. } => {
                Hir::repetition(Repetition { min, max, greedy, sub: Hir::concat(children).into() })
            }
        }
    }
}
