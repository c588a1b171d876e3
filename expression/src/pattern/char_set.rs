//! Sets of characters: what one position of a pattern can match.

use std::sync::LazyLock;

use regex_syntax::hir::{Class, ClassUnicode, ClassUnicodeRange, HirKind};

/// The first and last code point, both included.
pub(super) type Range = (u32, u32);

pub(super) const LAST: u32 = char::MAX as u32;

/// Each character that has another case, paired with each of its other cases, in order.
/// regex-syntax folds by visiting every code point, which takes milliseconds for a wide range.
static OTHER_CASES: LazyLock<Vec<(u32, u32)>> = LazyLock::new(|| {
    let cased = CharSet::unicode("Changes_When_Casemapped").unwrap_or_default();
    let mut pairs = Vec::new();
    for one in cased.0.iter().flat_map(|&(first, last)| first..=last).filter_map(char::from_u32) {
        let mut cases = ClassUnicode::new([ClassUnicodeRange::new(one, one)]);
        cases.case_fold_simple();
        let others = cases.iter().flat_map(|range| range.start()..=range.end());
        pairs.extend(others.filter(|other| *other != one).map(|other| (one as u32, other as u32)));
    }
    pairs
});

/// The ranges are sorted, and neither overlap nor touch.
#[derive(Clone, Default, PartialEq, Eq, Hash)]
pub(super) struct CharSet(Vec<Range>);

impl CharSet {
    pub(super) fn new(mut ranges: Vec<Range>) -> Self {
        ranges.sort_unstable();
        ranges.dedup_by(|next, kept| {
            let touches = next.0 <= kept.1 + 1;
            if touches {
                kept.1 = kept.1.max(next.1);
            }
            touches
        });
        Self(ranges)
    }

    /// `\d`, `\s` or `\w`, by its letter. In RE2 they hold only ASCII.
    pub(super) fn perl(letter: char) -> Option<Self> {
        match letter {
            'd' => Self::posix("digit"),
            's' => Some(Self::ascii(b"\t\n\x0c\r  ")),
            'w' => Self::posix("word"),
            _ => None,
        }
    }

    /// `[:name:]`.
    pub(super) fn posix(name: &str) -> Option<Self> {
        Some(Self::ascii(match name {
            "alnum" => b"09AZaz",
            "alpha" => b"AZaz",
            "ascii" => b"\x00\x7f",
            "blank" => b"\t\t  ",
            "cntrl" => b"\x00\x1f\x7f\x7f",
            "digit" => b"09",
            "graph" => b"!~",
            "lower" => b"az",
            "print" => b" ~",
            "punct" => b"!/:@[`{~",
            "space" => b"\t\r  ",
            "upper" => b"AZ",
            "word" => b"09AZ__az",
            "xdigit" => b"09AFaf",
            _ => return None,
        }))
    }

    /// `bounds` has the first and the last character of each range.
    fn ascii(bounds: &[u8]) -> Self {
        Self::new(bounds.chunks_exact(2).map(|pair| (pair[0].into(), pair[1].into())).collect())
    }

    /// `\p{name}`.
    pub(super) fn unicode(name: &str) -> Option<Self> {
        let class = regex_syntax::parse(&format!(r"\p{{{name}}}")).ok()?;
        Some(Self::new(match class.kind() {
            HirKind::Class(Class::Unicode(class)) => {
                class.iter().map(|range| (range.start().into(), range.end().into())).collect()
            }
            // A class with one member, such as `\p{Zl}`.
            HirKind::Literal(only) => {
                str::from_utf8(&only.0).ok()?.chars().map(|c| (c.into(), c.into())).collect()
            }
            _ => return None,
        }))
    }

    pub(super) fn ranges(&self) -> &[Range] {
        &self.0
    }

    pub(super) fn contains(&self, character: char) -> bool {
        self.0.iter().any(|&(first, last)| (first..=last).contains(&character.into()))
    }

    pub(super) fn negated(&self) -> Self {
        let (mut gaps, mut next) = (Vec::new(), 0);
        for &(first, last) in &self.0 {
            if first > next {
                gaps.push((next, first - 1));
            }
            next = last + 1;
        }
        if next <= LAST {
            gaps.push((next, LAST));
        }
        Self(gaps)
    }

    /// The other cases of the set's members, by Unicode's simple case folding.
    pub(super) fn other_cases(&self) -> impl Iterator<Item = Range> {
        self.0.iter().flat_map(|&(first, last)| {
            let pairs = &OTHER_CASES[OTHER_CASES.partition_point(|(one, _)| *one < first)..];
            pairs.iter().take_while(move |(one, _)| *one <= last).map(|&(_, other)| (other, other))
        })
    }

    /// Leaves out the surrogates, which are not characters.
    pub(super) fn to_class(&self) -> ClassUnicode {
        ClassUnicode::new(self.0.iter().filter_map(|&(first, last)| {
            let first = char::from_u32(first).unwrap_or('\u{e000}');
            let last = char::from_u32(last).unwrap_or('\u{d7ff}');
            (first <= last).then(|| ClassUnicodeRange::new(first, last))
        }))
    }
}
