//! A response's body as the console shows it: decompressed, decoded, indented, and with no key.

use std::io::Read;

use encoding_rs::{Encoding, UTF_8, WINDOWS_1252};
use flate2::read::{MultiGzDecoder, ZlibDecoder};
use http::HeaderMap;
use http::header::{CONTENT_ENCODING, CONTENT_TYPE};
use keygate_snapshot::Key;

use crate::client::Ending;

pub(crate) const MAX_BODY_BYTES: usize = 128 * 1024;
/// JSON that would grow past this is left as it came.
const MAX_INDENTED_BYTES: usize = 3 * MAX_BODY_BYTES;
/// A shorter start of a key gives nothing away, and is more likely the end of ordinary text.
const MIN_MASKED_BYTES: usize = 4;

#[derive(Debug, PartialEq)]
pub(crate) enum Content {
    Text(String),
    /// With its media type, which may be empty.
    Binary(String),
    /// With the `Content-Encoding` that could not be undone.
    Compressed(String),
}

impl Content {
    /// Also returns how the content ends, since a whole body may be too large once it is decompressed.
    pub(super) fn read(
        headers: &HeaderMap,
        body: Vec<u8>,
        mut ending: Ending,
        keys: &[Key; 2],
    ) -> (Self, Ending) {
        let header = |name| {
            let value = headers.get(name).and_then(|value| value.to_str().ok());
            mask_keys(value.unwrap_or_default().trim().to_ascii_lowercase(), keys)
        };
        let (coding, content_type) = (header(CONTENT_ENCODING), header(CONTENT_TYPE));
        let Some(mut body) = decompress(&coding, body, ending) else {
            return (Self::Compressed(coding), ending);
        };
        if body.len() > MAX_BODY_BYTES {
            body.truncate(MAX_BODY_BYTES);
            ending = if ending == Ending::Complete { Ending::TooLarge } else { ending };
        }
        let media_type = content_type.split(';').next().unwrap_or_default().trim();
        let Some(text) = decode(&content_type, media_type, &body, ending) else {
            return (Self::Binary(media_type.into()), ending);
        };
        let mut text = mask_keys(text, keys);
        if ending != Ending::Complete {
            mask_start_of_key(&mut text, keys);
        }
        let is_json = match ending {
            Ending::Complete => serde_json::from_str::<serde::de::IgnoredAny>(&text).is_ok(),
            _ => media_type.ends_with("json"),
        };
        (Self::Text(is_json.then(|| indent_json(&text)).flatten().unwrap_or(text)), ending)
    }
}

/// Returns at most one byte more than the limit. Of a body that was cut off, the start is returned.
fn decompress(coding: &str, body: Vec<u8>, ending: Ending) -> Option<Vec<u8>> {
    let reader: Box<dyn Read> = match coding {
        _ if body.is_empty() => return Some(body),
        "" | "identity" => return Some(body),
        "gzip" | "x-gzip" => Box::new(MultiGzDecoder::new(&body[..])),
        "deflate" => Box::new(ZlibDecoder::new(&body[..])),
        _ => return None,
    };
    let mut plain = Vec::new();
    let is_read = reader.take(MAX_BODY_BYTES as u64 + 1).read_to_end(&mut plain).is_ok();
    (is_read || ending != Ending::Complete).then_some(plain)
}

/// `None` if the body is not text. A body that was cut off may end within a character.
fn decode(content_type: &str, media_type: &str, body: &[u8], ending: Ending) -> Option<String> {
    let is_text_type = media_type.starts_with("text/")
        || ["json", "xml", "yaml", "javascript", "urlencoded"]
            .iter()
            .any(|end| media_type.ends_with(end));
    let is_binary_type = ["image/", "audio/", "video/", "font/", "application/pdf"]
        .iter()
        .any(|start| media_type.starts_with(start));
    let is_utf8 = str::from_utf8(body)
        .map_or_else(|error| error.error_len().is_none() && ending != Ending::Complete, |_| true);
    let charset = content_type.split(';').find_map(|part| part.trim().strip_prefix("charset="));
    let declared = charset.and_then(|name| Encoding::for_label(name.trim_matches('"').as_bytes()));
    let encoding = match Encoding::for_bom(body).map(|(encoding, _)| encoding).or(declared) {
        _ if is_binary_type && !is_text_type && !body.is_empty() => return None,
        Some(encoding) => encoding,
        None if is_utf8 => UTF_8,
        None if is_text_type => WINDOWS_1252,
        None => return None,
    };
    let text = encoding.decode(body).0;
    let text = if ending == Ending::Complete { &text } else { text.trim_end_matches('\u{fffd}') };
    (!text.contains('\0')).then(|| text.into())
}

/// Replaces each key, in any letter case, with asterisks of the same length.
pub(super) fn mask_keys(mut text: String, keys: &[Key; 2]) -> String {
    let lower = text.to_ascii_lowercase();
    for key in keys.iter().map(|key| key.expose().to_ascii_lowercase()) {
        for (at, _) in lower.match_indices(&key) {
            text.replace_range(at..at + key.len(), &"*".repeat(key.len()));
        }
    }
    text
}

/// A text that was cut off may end with the start of a key.
fn mask_start_of_key(text: &mut String, keys: &[Key; 2]) {
    let lower = text.to_ascii_lowercase();
    for key in keys.iter().map(|key| key.expose().to_ascii_lowercase()) {
        if let Some(length) = (MIN_MASKED_BYTES..key.len()).rfind(|n| lower.ends_with(&key[..*n])) {
            text.replace_range(text.len() - length.., &"*".repeat(length));
        }
    }
}

/// Changes only the white space between tokens. So numbers of any size, repeated keys and their
/// order stay as they came, and a text that was cut off can be indented too.
fn indent_json(json: &str) -> Option<String> {
    let (mut indented, mut depth) = (String::new(), 0_usize);
    let (mut is_in_string, mut is_escaped, mut previous) = (false, false, ' ');
    for c in json.chars() {
        if is_in_string {
            (is_in_string, is_escaped) = (is_escaped || c != '"', !is_escaped && c == '\\');
        } else if c.is_ascii_whitespace() {
            continue;
        } else {
            let (follows_opening, closes) = (matches!(previous, '{' | '['), matches!(c, '}' | ']'));
            depth = (depth + usize::from(follows_opening)).saturating_sub(closes.into());
            if follows_opening != closes || previous == ',' {
                indented.extend(["\n", &"  ".repeat(depth)]);
            } else if previous == ':' {
                indented.push(' ');
            }
            (is_in_string, previous) = (c == '"', c);
        }
        indented.push(c);
        if indented.len() > MAX_INDENTED_BYTES {
            return None;
        }
    }
    Some(indented)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn json_is_indented_and_otherwise_unchanged() {
        let json = r#"{"b":[1e400,{}, []],"a":"{\",\\","b":12345678901234567890123}"#;
        let expected = r#"{
  "b": [
    1e400,
    {},
    []
  ],
  "a": "{\",\\",
  "b": 12345678901234567890123
}"#;
        assert_eq!(indent_json(json).unwrap(), expected);
        assert_eq!(indent_json(&"[".repeat(MAX_BODY_BYTES)), None);
    }
}
