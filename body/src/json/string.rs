//! JSON strings, and comparing keys.

use std::borrow::Cow;
use std::hash::BuildHasher;
use std::sync::LazyLock;

/// `text` is what stands between the quotes of a valid string. Half a surrogate pair becomes U+FFFD.
pub(super) fn unescape(text: &[u8]) -> Cow<'_, [u8]> {
    let unit = |text: &[u8]| {
        u16::from_str_radix(str::from_utf8(text.strip_prefix(b"\\u")?.get(..4)?).ok()?, 16).ok()
    };
    let (mut plain, mut rest) = (Vec::new(), text);
    while let Some(at) = memchr::memchr(b'\\', rest) {
        plain.extend_from_slice(&rest[..at]);
        rest = &rest[at..];
        let (letter, length) = match (rest.get(1), unit(rest)) {
            (_, Some(first)) => {
                match char::decode_utf16([first].into_iter().chain(unit(&rest[6..]))).next() {
                    Some(Ok(letter)) => (letter, 6 * letter.len_utf16()),
                    _ => (char::REPLACEMENT_CHARACTER, 6),
                }
            }
            (Some(b'b'), _) => ('\x08', 2),
            (Some(b'f'), _) => ('\x0c', 2),
            (Some(b'n'), _) => ('\n', 2),
            (Some(b'r'), _) => ('\r', 2),
            (Some(b't'), _) => ('\t', 2),
            (Some(other), _) => (char::from(*other), 2),
            (None, _) => break,
        };
        plain.extend_from_slice(letter.encode_utf8(&mut [0; 4]).as_bytes());
        rest = &rest[length..];
    }
    if rest.len() == text.len() {
        return text.into();
    }
    plain.extend_from_slice(rest);
    plain.into()
}

/// Go also takes `ſ` for `s`, and the Kelvin sign for `k`.
fn folded(key: &[u8]) -> Vec<u8> {
    match key.is_ascii() {
        true => key.to_ascii_lowercase(),
        false => String::from_utf8_lossy(key).to_uppercase().to_lowercase().into(),
    }
}

pub(super) fn is_same_in_any_case(a: &[u8], b: &[u8]) -> bool {
    a.eq_ignore_ascii_case(b) || !(a.is_ascii() && b.is_ascii()) && folded(a) == folded(b)
}

/// A key's hash in any letter case, and as it is. The second is never 0, so the two do not look like a
/// string with no escape.
pub(super) fn hashes(key: &[u8]) -> [u32; 2] {
    static SEED: LazyLock<foldhash::quality::RandomState> = LazyLock::new(Default::default);
    [SEED.hash_one(&folded(key)[..]) as u32, SEED.hash_one(key) as u32 | 1]
}
