//! The escapes that stand for one character.

use super::limits::invalid;

/// Decodes the escape at the start of `text`, which follows a backslash. Returns the character and
/// the text after the escape.
pub(super) fn decode(text: &str) -> Result<(char, &str), String> {
    let mut characters = text.chars();
    let first = characters
        .next()
        .ok_or_else(|| invalid("incomplete escape sequence, reached end of pattern prematurely"))?;
    let rest = characters.as_str();
    let character = match first {
        '0'..='9' => return octal(text).ok_or_else(|| invalid("backreferences are not supported")),
        // RE2 has only `\x`. Most other languages write `\u`, which can mean nothing else.
        'x' => return hexadecimal(rest, 2),
        'u' => return hexadecimal(rest, 4),
        'U' => return hexadecimal(rest, 8),
        'a' => '\x07',
        'f' => '\x0c',
        'n' => '\n',
        'r' => '\r',
        't' => '\t',
        'v' => '\x0b',
        _ if first.is_ascii() && !first.is_ascii_alphanumeric() => first,
        _ => return Err(invalid("unrecognized escape sequence")),
    };
    Ok((character, rest))
}

/// Up to three digits. A single digit other than 0 would be a backreference.
fn octal(text: &str) -> Option<(char, &str)> {
    let length = text.bytes().take(3).take_while(|byte| matches!(byte, b'0'..=b'7')).count();
    let (digits, rest) = text.split_at(length);
    let code = u32::from_str_radix(digits, 8).ok().filter(|code| length > 1 || *code == 0)?;
    Some((char::from_u32(code)?, rest))
}

/// Exactly `length` digits, or any number of digits in braces.
fn hexadecimal(text: &str, length: usize) -> Result<(char, &str), String> {
    let split = match text.strip_prefix('{') {
        Some(inner) => inner.split_once('}'),
        None => text.split_at_checked(length),
    };
    let (digits, rest) = split
        .filter(|(digits, _)| digits.bytes().all(|byte| byte.is_ascii_hexdigit()))
        .ok_or_else(|| invalid("invalid hexadecimal digit"))?;
    let character = u32::from_str_radix(digits, 16).ok().and_then(char::from_u32);
    let character =
        character.ok_or_else(|| invalid("hexadecimal literal is not a Unicode scalar value"))?;
    Ok((character, rest))
}
