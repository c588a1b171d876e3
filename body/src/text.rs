//! Character sets.

use std::ops::Range;

use bytes::Bytes;
use encoding_rs::{Encoding, UTF_8};

use crate::error::BodyError;
use crate::room::Room;

const BOM: &[u8] = "\u{feff}".as_bytes();

/// What a message's `Content-Type` says of its character set. `None` if it names none.
#[derive(Clone, Copy, Default)]
pub struct Charset(Option<&'static Encoding>);

impl Charset {
    /// From the lines of `Content-Type`. Parsers differ in where they find `charset=`, so every place
    /// counts, and all have to agree.
    pub fn of<'a>(lines: impl Iterator<Item = &'a [u8]>) -> Result<Self, BodyError> {
        let mut found = None;
        for parameter in lines.flat_map(|line| line.split(|byte| b";,".contains(byte)).skip(1)) {
            let mut halves = parameter.splitn(2, |byte| *byte == b'=').map(<[u8]>::trim_ascii);
            let name = halves.next().and_then(|name| name.get(..7));
            if name.is_some_and(|name| name.eq_ignore_ascii_case(b"charset")) {
                let label = halves.next().unwrap_or_default();
                let quoted = label.strip_prefix(b"\"").and_then(|rest| rest.strip_suffix(b"\""));
                if label.eq_ignore_ascii_case(b"binary") {
                    continue;
                }
                let named = Encoding::for_label_no_replacement(quoted.unwrap_or(label));
                let agrees = |named: &&Encoding| found.is_none_or(|earlier| earlier == *named);
                found = Some(named.filter(agrees).ok_or(BodyError::NotText)?);
            }
        }
        Ok(Self(found))
    }

    pub fn is_named(self) -> bool {
        self.0.is_some()
    }

    /// If it names none: the one in the declaration that starts `xml`.
    #[must_use]
    pub fn or_declared_in(self, xml: &[u8]) -> Self {
        let declared = || {
            let named = Encoding::for_label_no_replacement(&xml[declared_label(xml)?]);
            // The declaration has just been read as ASCII.
            named.filter(|named| named.is_ascii_compatible())
        };
        Self(self.0.or_else(declared))
    }

    /// Corrects the XML declaration, if there is one, of a text that has been converted.
    pub fn declare_utf8(text: Bytes, room: &Room) -> Result<Bytes, BodyError> {
        let Some(label) = declared_label(&text) else { return Ok(text) };
        let mut output = room.output();
        for part in [&text[..label.start], b"UTF-8", &text[label.end..]] {
            output.push(part)?;
        }
        Ok(output.finish())
    }

    /// Whether `text` has the same bytes in this character set as in UTF-8.
    pub fn writes_as_utf8(self, text: &[u8]) -> bool {
        self.0.is_none_or(|own| own == UTF_8 || own.is_ascii_compatible() && text.is_ascii())
    }

    /// The body without its byte-order mark, if every reader would take it for the same text. A NUL
    /// could make one take it for UTF-16.
    pub fn read_strictly(self, body: &Bytes) -> Result<Bytes, BodyError> {
        let is_text = str::from_utf8(body).is_ok() && memchr::memchr(0, body).is_none();
        if !is_text || !self.writes_as_utf8(body) {
            return Err(BodyError::NotText);
        }
        Ok(body.slice(if body.starts_with(BOM) { BOM.len() } else { 0 }..))
    }

    /// The body in UTF-8, from the character set that its byte-order mark or its type names.
    pub fn read(self, body: &Bytes, room: &Room) -> Result<Bytes, BodyError> {
        let (encoding, mark) = Encoding::for_bom(body).unwrap_or((self.0.unwrap_or(UTF_8), 0));
        if Self(Some(encoding)).writes_as_utf8(body) {
            return Self(None).read_strictly(body);
        }
        let _hold = room.hold(3 * body.len())?;
        let text = encoding.decode_without_bom_handling_and_without_replacement(&body[mark..]);
        let mut output = room.output();
        output.push(text.ok_or(BodyError::NotText)?.as_bytes())?;
        Self(None).read_strictly(&output.finish())
    }
}

/// Where the declaration that starts `xml` names a character set.
fn declared_label(xml: &[u8]) -> Option<Range<usize>> {
    let line = xml.split(|byte| *byte == b'>').next().filter(|line| line.starts_with(b"<?xml"))?;
    let name = memchr::memmem::find(line, b"encoding")?;
    let mut quotes = memchr::memchr2_iter(b'"', b'\'', &line[name..]).map(|at| name + at);
    Some(quotes.next()? + 1..quotes.next()?)
}
