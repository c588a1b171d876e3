use std::borrow::Cow;

use percent_encoding::percent_decode_str;

/// A request path in normal form. Routing, the access decision and the backend all get this form.
///
/// Unreserved characters are decoded, dot segments resolved and slashes merged. Every other
/// escape, such as `%2F`, is as the client sent it.
#[derive(Debug, Clone, Eq)]
pub struct Path<'a> {
    normal: Cow<'a, str>,
    /// The same segments with their repeated slashes kept. `None` if no slash was repeated.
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
        if is_already_normal(raw) {
            return Some(Self { normal: Cow::Borrowed(raw), unmerged: None });
        }
        let decoded = decode_unreserved(raw)?;
        // Each segment is stored with the number of slashes before it.
        let (mut segments, mut slashes) = (Vec::new(), 1);
        for segment in decoded[1..].split('/') {
            match segment {
                "" => slashes += 1,
                "." => {}
                ".." => slashes = segments.pop().map_or(1, |(before, _)| before),
                _ if hides_traversal(segment) => return None,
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

/// A normalised path as the most lenient backend would read it. `None` if the path has no `%`, `;`
/// or `\`, so that all backends read it alike.
pub fn lenient_path(path: &str) -> Option<String> {
    let lenient =
        path.bytes().any(|byte| b"%;\\".contains(&byte)).then(|| decode_leniently(path))?;
    let segments = lenient.split('/').map(without_parameters).filter(|s| !matches!(*s, "" | "."));
    Some(segments.flat_map(|segment| ["/", segment]).collect())
}

fn is_already_normal(path: &str) -> bool {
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

/// Whether some backend would find `..` or a NUL in the segment. Backends differ: some decode
/// `%2F`, some decode twice, some split at `\`, and some drop `;parameters`.
fn hides_traversal(segment: &str) -> bool {
    let lenient = decode_leniently(segment);
    lenient.contains('\0')
        || lenient.split('/').any(|piece| without_parameters(piece).trim() == "..")
}

/// The text as the most lenient backend would read it: decoded repeatedly, with `\` as `/`.
pub fn decode_leniently(text: &str) -> String {
    let mut text = text.to_owned();
    for _ in 0..4 {
        text = percent_decode_str(&text).decode_utf8_lossy().into_owned();
    }
    text.replace('\\', "/")
}

pub fn without_parameters(segment: &str) -> &str {
    segment.split_once(';').map_or(segment, |(name, _)| name)
}

/// Whether any backend could find `.` or `..` among the path's segments.
pub fn has_dot_segment(path: &str) -> bool {
    let path =
        if path.contains(['%', '\\']) { decode_leniently(path).into() } else { Cow::from(path) };
    path.contains('.')
        && path.split('/').any(|s| matches!(without_parameters(s).trim(), "." | ".."))
}
