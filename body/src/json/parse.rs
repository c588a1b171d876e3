//! Checks a JSON text by RFC 8259, and indexes it.

use super::string::hashes;
use super::token::{Index, MAX_UNSORTED, Token};
use crate::error::{BodyError, MAX_DEPTH};
use crate::room::Hold;

struct Parser<'a> {
    text: &'a [u8],
    at: usize,
    index: Index,
    /// The children of the arrays and objects that are still open.
    open: Vec<u32>,
    hold: &'a mut Hold,
}

/// `text` is UTF-8.
pub(super) fn parse(text: &[u8], hold: &mut Hold) -> Result<Index, BodyError> {
    u32::try_from(text.len()).map_err(|_| BodyError::TooLarge(u32::MAX as usize))?;
    let mut parser = Parser { text, at: 0, index: Index::default(), open: Vec::new(), hold };
    // Enough for most small documents.
    let expected = (text.len() / 12).min(1024);
    parser.hold.reserve(&mut parser.index.tokens, expected)?;
    parser.hold.reserve(&mut parser.index.children, expected / 2)?;
    parser.value(0)?;
    if parser.peek().is_some() { Err(parser.error()) } else { Ok(parser.index) }
}

impl Parser<'_> {
    fn error(&self) -> BodyError {
        BodyError::NotJson(self.at)
    }

    /// The next byte that is no white space.
    fn peek(&mut self) -> Option<u8> {
        while let b' ' | b'\t' | b'\n' | b'\r' = self.text.get(self.at)? {
            self.at += 1;
        }
        Some(self.text[self.at])
    }

    fn take(&mut self, byte: u8) -> bool {
        let is_next = self.peek() == Some(byte);
        self.at += usize::from(is_next);
        is_next
    }

    fn value(&mut self, depth: usize) -> Result<(), BodyError> {
        let (first, start, own) = (self.peek(), self.at as u32, self.index.tokens.len());
        self.hold.reserve(&mut self.index.tokens, 1)?;
        self.index.tokens.push(Token { start, end: start, more: [0, 0] });
        let more = match first {
            Some(b'"') => [self.string()?.into(), 0],
            Some(b'[' | b'{') if depth == MAX_DEPTH => return Err(BodyError::TooDeep),
            Some(b'[') => self.container(b']', depth + 1)?,
            Some(b'{') => self.container(b'}', depth + 1)?,
            _ => self.word_or_number().map(|()| [0, 0]).ok_or_else(|| self.error())?,
        };
        self.index.tokens[own] = Token { start, end: self.at as u32, more };
        Ok(())
    }

    /// Returns whether it has an escape.
    fn string(&mut self) -> Result<bool, BodyError> {
        let mut has_escape = false;
        self.at += 1;
        loop {
            self.at += plain_length(&self.text[self.at..]);
            self.at += match &self.text[self.at..] {
                [b'"', ..] => break,
                [b'\\', b'"' | b'\\' | b'/' | b'b' | b'f' | b'n' | b'r' | b't', ..] => 2,
                [b'\\', b'u', a, b, c, d, ..]
                    if [a, b, c, d].iter().all(|n| n.is_ascii_hexdigit()) =>
                {
                    6
                }
                _ => return Err(self.error()),
            };
            has_escape = true;
        }
        self.at += 1;
        Ok(has_escape)
    }

    fn word_or_number(&mut self) -> Option<()> {
        let rest = &self.text[self.at..];
        if let Some(word) =
            ["true", "false", "null"].iter().find(|w| rest.starts_with(w.as_bytes()))
        {
            self.at += word.len();
            return Some(());
        }
        self.skip(b"-");
        if !self.skip(b"0") {
            self.digits()?;
        }
        if self.skip(b".") {
            self.digits()?;
        }
        if self.skip(b"eE") {
            self.skip(b"+-");
            self.digits()?;
        }
        Some(())
    }

    fn skip(&mut self, one_of: &[u8]) -> bool {
        let is_next = self.text.get(self.at).is_some_and(|byte| one_of.contains(byte));
        self.at += usize::from(is_next);
        is_next
    }

    fn digits(&mut self) -> Option<()> {
        let count = self.text[self.at..].iter().take_while(|byte| byte.is_ascii_digit()).count();
        self.at += count;
        (count > 0).then_some(())
    }

    fn container(&mut self, end: u8, depth: usize) -> Result<[u32; 2], BodyError> {
        let (earlier, is_object) = (self.open.len(), end == b'}');
        self.at += 1;
        while !self.take(end) {
            let is_separated = self.open.len() == earlier || self.take(b',');
            if !is_separated || is_object && self.peek() != Some(b'"') {
                return Err(self.error());
            }
            self.hold.reserve(&mut self.open, 1)?;
            self.open.push(self.index.tokens.len() as u32);
            self.value(depth)?;
            match is_object {
                true if self.take(b':') => self.value(depth)?,
                true => return Err(self.error()),
                false => {}
            }
        }
        let (first, count) = (self.index.children.len(), self.open.len() - earlier);
        self.hold.reserve(&mut self.index.children, count * (1 + usize::from(is_object)))?;
        self.index.children.extend(self.open.drain(earlier..));
        if is_object {
            self.check_keys(first)?;
        }
        Ok([first as u32, count as u32])
    }

    /// Refuses a repeated key among the children from `first` on, and sorts a large object's keys.
    fn check_keys(&mut self, first: usize) -> Result<(), BodyError> {
        let (Index { tokens, children }, text) = (&mut self.index, self.text);
        let end = children.len();
        if end - first <= MAX_UNSORTED {
            return check_pairs(&children[first..], tokens, text);
        }
        for key in &children[first..] {
            let key = &mut tokens[*key as usize];
            key.more = hashes(&key.string(text));
        }
        children.extend_from_within(first..);
        let hashes = |key: &u32| tokens[*key as usize].more;
        children[end..].sort_unstable_by_key(hashes);
        let mut alike = children[end..].chunk_by(|a, b| hashes(a) == hashes(b));
        alike.try_for_each(|keys| check_pairs(keys, tokens, text))
    }
}

fn check_pairs(keys: &[u32], tokens: &[Token], text: &[u8]) -> Result<(), BodyError> {
    let is_same = |a: Token, b: Token| match (a.more, b.more) {
        ([0, 0], [0, 0]) => a.raw(text) == b.raw(text),
        _ => a.string(text) == b.string(text),
    };
    for (at, key) in keys.iter().map(|key| tokens[*key as usize]).enumerate() {
        let mut earlier = keys[..at].iter().map(|key| tokens[*key as usize]);
        if let Some(other) = earlier.find(|other| is_same(key, *other)) {
            return Err(BodyError::RepeatedKey(key.start.max(other.start) as usize));
        }
    }
    Ok(())
}

/// How many bytes come before the first quote, backslash or control character. It tests eight at a time.
fn plain_length(text: &[u8]) -> usize {
    const ONES: u64 = u64::from_ne_bytes([1; 8]);
    let below = |word: u64, bound: u8| word.wrapping_sub(ONES * u64::from(bound)) & !word;
    let (words, rest) = text.as_chunks::<8>();
    for (at, word) in words.iter().map(|word| u64::from_le_bytes(*word)).enumerate() {
        let equal = |byte: u8| below(word ^ (ONES * u64::from(byte)), 1);
        let found = (below(word, b' ') | equal(b'"') | equal(b'\\')) & (ONES << 7);
        if found != 0 {
            return 8 * at + found.trailing_zeros() as usize / 8;
        }
    }
    8 * words.len() + rest.iter().take_while(|byte| !matches!(byte, ..b' ' | b'"' | b'\\')).count()
}
