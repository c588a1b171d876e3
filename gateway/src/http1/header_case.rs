//! The letter case of header names. HTTP says that it does not matter, but some programs depend on it.

use http::HeaderName;

use crate::buffer::Buffer;

#[derive(Default)]
pub(crate) struct HeaderCase {
    /// For each name, a byte with its length, the name in lower case, and then as it was written.
    all: Buffer,
    /// A bit for each name length in `all`, which avoids most searches that would find nothing.
    lengths: u64,
}

fn bit(length: usize) -> u64 {
    1 << (length % 64)
}

impl Clone for HeaderCase {
    fn clone(&self) -> Self {
        let mut all = Buffer::take();
        all.extend_from_slice(&self.all);
        Self { all, lengths: self.lengths }
    }
}

impl HeaderCase {
    /// The memory that it holds.
    pub(crate) fn bytes(&self) -> usize {
        self.all.capacity()
    }

    /// Records the spelling of a received header line.
    #[inline]
    pub(super) fn note(&mut self, name: &HeaderName, spelling: &str) {
        let Ok(length) = u8::try_from(spelling.len()) else { return };
        if self.all.is_empty() {
            self.all = Buffer::take();
        }
        self.lengths |= bit(spelling.len());
        self.all.push(length);
        self.all.extend_from_slice(name.as_str().as_bytes());
        self.all.extend_from_slice(spelling.as_bytes());
    }

    /// From now on every line of the header `name` is written as `spelling`.
    pub(crate) fn set(&mut self, name: &HeaderName, spelling: &str) {
        let mut at = 0;
        while let Some(found) = self.search(name.as_str().as_bytes(), at, self.all.len()) {
            at = found + spelling.len();
            self.all[found..at].copy_from_slice(spelling.as_bytes());
        }
        if at == 0 {
            self.note(name, spelling);
        }
    }

    /// Returns a function from a lower-case name to its spelling. Names mostly go out in the order
    /// that they came in, so each search starts where the last one ended.
    pub(super) fn speller<'a>(&'a self) -> impl FnMut(&'a str) -> &'a [u8] {
        let mut next = 0;
        move |name| {
            let name = name.as_bytes();
            if self.lengths & bit(name.len()) == 0 {
                return name;
            }
            let found =
                self.search(name, next, self.all.len()).or_else(|| self.search(name, 0, next));
            found.map_or(name, |start| {
                next = start + name.len();
                &self.all[start..next]
            })
        }
    }

    /// Where a spelling of `name` starts.
    #[inline]
    fn search(&self, name: &[u8], mut at: usize, end: usize) -> Option<usize> {
        while at < end {
            let (start, length) = (at + 1, usize::from(self.all[at]));
            at = start + 2 * length;
            if length == name.len() && self.all[start..start + length] == *name {
                return Some(start + length);
            }
        }
        None
    }
}
