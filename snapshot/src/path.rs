use std::borrow::Cow;

use percent_encoding::percent_decode_str;

/// A request path in its one normal form, which is routed, authorised and forwarded.
///
/// Unreserved characters are decoded, dot segments resolved and slashes merged. Every other
/// escape, such as `%2F`, is as the client sent it.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Path<'a>(Cow<'a, str>);

impl<'a> Path<'a> {
    /// `None` if the path is malformed, or hides a dot segment that a backend might resolve.
    pub fn normalise(raw: &'a str) -> Option<Self> {
        if !raw.starts_with('/') {
            return None;
        }
        if is_plain(raw) {
            return Some(Self(Cow::Borrowed(raw)));
        }
        let decoded = decode_unreserved(raw)?;
        let mut segments = Vec::new();
        for segment in decoded.split('/') {
            match segment {
                "" | "." => {}
                ".." => drop(segments.pop()),
                _ if hides_an_escape(segment) => return None,
                _ => segments.push(segment),
            }
        }
        if matches!(decoded.rsplit('/').next(), Some("" | "." | "..")) {
            segments.push("");
        }
        Some(Self(Cow::Owned(format!("/{}", segments.join("/")))))
    }

    /// The path as the laxest backend would read it, if that could differ.
    pub(crate) fn other_reading(&self) -> Option<String> {
        let lax =
            self.0.bytes().any(|byte| b"%;\\".contains(&byte)).then(|| lax_reading(&self.0))?;
        let segments = lax.split('/').map(without_parameters).filter(|s| !matches!(*s, "" | "."));
        Some(segments.flat_map(|segment| ["/", segment]).collect())
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }
}

fn is_plain(path: &str) -> bool {
    let mut previous = 0;
    path.bytes().all(|byte| {
        let after_slash = std::mem::replace(&mut previous, byte) == b'/';
        !(matches!(byte, b'%' | b'\\' | 0) || after_slash && matches!(byte, b'/' | b'.'))
    })
}

fn decode_unreserved(raw: &str) -> Option<String> {
    let mut pieces = raw.split('%');
    let mut decoded = pieces.next()?.to_owned();
    for piece in pieces {
        let (digits, rest) = piece.split_at_checked(2)?;
        let mut byte = [0];
        hex::decode_to_slice(digits, &mut byte).ok()?;
        match byte {
            [b] if b.is_ascii_alphanumeric() || b"-._~".contains(&b) => decoded.push(b.into()),
            _ => decoded.extend(["%", digits]),
        }
        decoded.push_str(rest);
    }
    Some(decoded)
}

/// Backends differ: some decode `%2F`, some twice, some split at `\`, some drop `;parameters`.
fn hides_an_escape(segment: &str) -> bool {
    let lax = lax_reading(segment);
    lax.contains('\0') || lax.split('/').any(|piece| without_parameters(piece).trim() == "..")
}

/// The text as the laxest backend would read it: decoded over and over, with `\` as `/`.
pub(crate) fn lax_reading(text: &str) -> String {
    let mut text = text.to_owned();
    for _ in 0..4 {
        text = percent_decode_str(&text).decode_utf8_lossy().into_owned();
    }
    text.replace('\\', "/")
}

pub(crate) fn without_parameters(segment: &str) -> &str {
    segment.split_once(';').map_or(segment, |(name, _)| name)
}
