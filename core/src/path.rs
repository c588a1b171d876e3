use std::borrow::Cow;

use percent_encoding::percent_decode_str;

/// A request path in its one normal form, which is routed, authorised and forwarded.
///
/// Unreserved characters are decoded, dot segments resolved and slashes merged. Every other
/// escape, such as `%2F`, is as the client sent it.
#[derive(Debug, Clone, Eq)]
pub struct Path<'a> {
    normal: Cow<'a, str>,
    /// The same segments, each after as many slashes as it came with, if any came with several.
    unmerged: Option<String>,
}

impl PartialEq for Path<'_> {
    fn eq(&self, other: &Self) -> bool {
        self.normal == other.normal
    }
}

impl<'a> Path<'a> {
    /// `None` if the path is malformed, or hides a dot segment that a backend might resolve.
    pub fn normalise(raw: &'a str) -> Option<Self> {
        if !raw.starts_with('/') {
            return None;
        }
        if is_plain(raw) {
            return Some(Self { normal: Cow::Borrowed(raw), unmerged: None });
        }
        let decoded = decode_unreserved(raw)?;
        // Each with the number of slashes before it.
        let (mut segments, mut slashes) = (Vec::new(), 1);
        for segment in decoded[1..].split('/') {
            match segment {
                "" => slashes += 1,
                "." => {}
                ".." => slashes = segments.pop().map_or(1, |(before, _)| before),
                _ if hides_an_escape(segment) => return None,
                _ => segments.push((std::mem::replace(&mut slashes, 1), segment)),
            }
        }
        match decoded.rsplit('/').next() {
            Some("") => segments.push((slashes - 1, "")),
            Some("." | "..") => segments.push((slashes, "")),
            _ => {}
        }
        let normal = segments.iter().flat_map(|(_, segment)| ["/", segment]).collect();
        let unmerged = segments.iter().any(|(slashes, _)| *slashes > 1).then(|| {
            segments.iter().map(|(slashes, segment)| "/".repeat(*slashes) + segment).collect()
        });
        Some(Self { normal: Cow::Owned(normal), unmerged })
    }

    #[doc(hidden)]
    pub fn with_repeated_slashes(&self) -> &str {
        self.unmerged.as_deref().unwrap_or(&self.normal)
    }

    pub fn as_str(&self) -> &str {
        &self.normal
    }
}

/// A normal path as the laxest backend would read it, if that could differ.
pub fn other_reading(path: &str) -> Option<String> {
    let lax = path.bytes().any(|byte| b"%;\\".contains(&byte)).then(|| lax_reading(path))?;
    let segments = lax.split('/').map(without_parameters).filter(|s| !matches!(*s, "" | "."));
    Some(segments.flat_map(|segment| ["/", segment]).collect())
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
pub fn lax_reading(text: &str) -> String {
    let mut text = text.to_owned();
    for _ in 0..4 {
        text = percent_decode_str(&text).decode_utf8_lossy().into_owned();
    }
    text.replace('\\', "/")
}

pub fn without_parameters(segment: &str) -> &str {
    segment.split_once(';').map_or(segment, |(name, _)| name)
}

/// Whether any backend could find `.` or `..` among its segments.
pub fn has_dot_segment(path: &str) -> bool {
    let path = if path.contains(['%', '\\']) { lax_reading(path).into() } else { Cow::from(path) };
    path.contains('.')
        && path.split('/').any(|s| matches!(without_parameters(s).trim(), "." | ".."))
}
