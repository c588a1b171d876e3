//! Splits C# into tokens, and finds where an expression ends.

use super::error::Translated;
use crate::markers::SECRET_START;

const MAX_TOKENS: usize = 1500;
const MAX_STRING_DEPTH: usize = 8;
const SYMBOLS: [&str; 31] = [
    "&&", "||", "==", "!=", "<=", ">=", "??", "?.", "=>", "+=", "(", ")", "[", "]", "{", "}", ".",
    ",", ";", ":", "?", "!", "<", ">", "+", "-", "*", "/", "%", "=", "@",
];

#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) enum Token<'a> {
    Word(&'a str),
    Symbol(&'static str),
    Number(i64),
    Text(String),
    /// `$"a{b}"`: alternating text and code, starting with text.
    Interpolated(Vec<String>),
}

/// The length of the string, character literal or comment that `code` starts with, or 0 if `code`
/// starts with something else. `None` if the literal or comment is not closed.
fn quoted_length(code: &[u8], depth: usize) -> Option<usize> {
    let find = |end: &[u8]| code[2..].windows(end.len()).position(|found| found == end);
    let prefix = code.iter().take(2).take_while(|byte| b"$@".contains(byte)).count();
    let quote = match code {
        [b'/', b'/', ..] => return Some(find(b"\n").map_or(code.len(), |at| at + 2)),
        [b'/', b'*', ..] => return Some(find(b"*/")? + 4),
        [b'\'', ..] => b'\'',
        _ if code.get(prefix) == Some(&b'"') => b'"',
        _ => return Some(0),
    };
    let (is_verbatim, is_interpolated) =
        (code[..prefix].contains(&b'@'), code[..prefix].contains(&b'$'));
    let mut at = prefix + 1;
    loop {
        at += match code.get(at..)? {
            [] => return None,
            [b'"', b'"', ..] if is_verbatim => 2,
            [b'\\', ..] if !is_verbatim => 2,
            [b'{', b'{', ..] if is_interpolated => 2,
            interpolation @ [b'{', ..] if is_interpolated => {
                bracket_length(interpolation, depth + 1)?
            }
            [byte, ..] if *byte == quote => return Some(at + 1),
            _ => 1,
        };
    }
}

/// The length from the bracket that `code` starts with to the matching closing bracket.
fn bracket_length(code: &[u8], depth: usize) -> Option<usize> {
    let open = *code.first().filter(|_| depth <= MAX_STRING_DEPTH)?;
    let (close, mut at, mut nesting) = (if open == b'(' { b')' } else { b'}' }, 0, 0);
    loop {
        match *code.get(at)? {
            byte if byte == open => nesting += 1,
            byte if byte == close && nesting == 1 => return Some(at + 1),
            byte if byte == close => nesting -= 1,
            _ => {}
        }
        at += quoted_length(&code[at..], depth)?.max(1);
    }
}

/// The length of the `@(...)` or `@{...}` that `text` starts with.
pub(crate) fn expression_length(text: &str) -> Option<usize> {
    let code = text.strip_prefix('@').filter(|code| code.starts_with(['(', '{']))?;
    Some(1 + bracket_length(code.as_bytes(), 0)?)
}

pub(crate) fn code_outside_strings(code: &str) -> String {
    let (mut outside, mut rest) = (String::new(), code);
    while let Some(next) = rest.chars().next() {
        let length = quoted_length(rest.as_bytes(), 0).unwrap_or(rest.len());
        outside.push(if length == 0 { next } else { ' ' });
        rest = &rest[length.max(next.len_utf8())..];
    }
    outside
}

pub(super) fn tokens(code: &str) -> Translated<Vec<Token<'_>>> {
    let (mut tokens, mut rest) = (Vec::new(), code.trim_start());
    while let Some(next) = rest.chars().next() {
        let word = rest.find(|c: char| !c.is_alphanumeric() && c != '_').unwrap_or(rest.len());
        let quoted = quoted_length(rest.as_bytes(), 0).ok_or("a string that is not closed")?;
        let (token, length) = match SYMBOLS.into_iter().find(|symbol| rest.starts_with(symbol)) {
            _ if quoted > 0 && next == '/' => (None, quoted),
            _ if quoted > 0 => (Some(string(&rest[..quoted]).ok_or("an unknown escape")?), quoted),
            Some(symbol) => (Some(Token::Symbol(symbol)), symbol.len()),
            None if next.is_ascii_digit() => {
                let number = rest[..word].parse::<i32>().or(Err("a number that is no int"))?;
                (Some(Token::Number(number.into())), word)
            }
            None if word > 0 => (Some(Token::Word(&rest[..word])), word),
            None if next == SECRET_START => return Err("a secret named value as code".into()),
            None => return Err("an operator that has no translation".into()),
        };
        tokens.extend(token);
        if tokens.len() > MAX_TOKENS {
            return Err("too much code".into());
        }
        rest = rest[length..].trim_start();
    }
    Ok(tokens)
}

fn string(literal: &str) -> Option<Token<'static>> {
    let (prefix, quoted) = literal.split_at(literal.find(['"', '\''])?);
    let (is_verbatim, is_interpolated) = (prefix.contains('@'), prefix.contains('$'));
    let (mut parts, mut text, mut rest) =
        (Vec::new(), String::new(), quoted.get(1..quoted.len() - 1)?);
    while let Some(next) = rest.chars().next() {
        let (character, length) = match rest.as_bytes() {
            [b'"', b'"', ..] if is_verbatim => (next, 2),
            [b'{', b'{', ..] | [b'}', b'}', ..] if is_interpolated => (next, 2),
            interpolation @ [b'{', ..] if is_interpolated => {
                let length = bracket_length(interpolation, 0)?;
                parts.extend([std::mem::take(&mut text), rest[1..length - 1].into()]);
                rest = &rest[length..];
                continue;
            }
            [b'\\', escaped, ..] if !is_verbatim => match escaped {
                b'n' => ('\n', 2),
                b'r' => ('\r', 2),
                b't' => ('\t', 2),
                b'"' | b'\'' | b'\\' => (char::from(*escaped), 2),
                b'u' => (char::from_u32(u32::from_str_radix(rest.get(2..6)?, 16).ok()?)?, 6),
                _ => return None,
            },
            _ => (next, next.len_utf8()),
        };
        text.push(character);
        rest = &rest[length..];
    }
    Some(if is_interpolated {
        Token::Interpolated([parts, vec![text]].concat())
    } else {
        Token::Text(text)
    })
}
