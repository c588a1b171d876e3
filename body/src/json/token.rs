//! The index of a JSON text.

use std::borrow::Cow;

use super::string::unescape;

/// An object with more members than this has them sorted too.
pub(super) const MAX_UNSORTED: usize = 16;

/// A value or a key. A key's value is the next token.
#[derive(Clone, Copy)]
pub(super) struct Token {
    pub start: u32,
    pub end: u32,
    /// For an array or an object: where its items or keys start in [`Index::children`], and their
    /// number. For a string: whether it has an escape. For a sorted key: its [`hashes`](super::string::hashes).
    pub more: [u32; 2],
}

#[derive(Default)]
pub(super) struct Index {
    pub tokens: Vec<Token>,
    /// Positions in `tokens`. A large object's keys come twice: in their order, and then by their hashes.
    pub children: Vec<u32>,
}

impl Token {
    pub(super) fn raw(self, text: &[u8]) -> &[u8] {
        &text[self.start as usize..self.end as usize]
    }

    /// A string's content.
    pub(super) fn string(self, text: &[u8]) -> Cow<'_, [u8]> {
        let inside = &text[self.start as usize + 1..self.end as usize - 1];
        if self.more == [0, 0] { inside.into() } else { unescape(inside) }
    }
}
