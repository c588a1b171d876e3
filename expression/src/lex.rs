//! Splits an expression's text into tokens.

use crate::Value;
use crate::error::SourceError;

#[derive(Clone)]
pub(crate) enum Token<'a> {
    Name(&'a str),
    Symbol(&'static str),
    /// An int without its sign, because the magnitude of the lowest int does not fit in an `i64`.
    Integer(u64),
    Literal(Value),
    End,
}

/// Longest first, so that `<=` is not read as `<`.
const SYMBOLS: [&str; 26] = [
    "==", "!=", "<=", ">=", "&&", "||", ".?", "[?", "<", ">", "+", "-", "*", "/", "%", "!", "?",
    ":", ".", ",", "(", ")", "[", "]", "{", "}",
];

/// Returns each token with its byte offset. The last token is `End`.
pub(crate) fn tokens(text: &str) -> Result<Vec<(usize, Token<'_>)>, SourceError> {
    let (mut tokens, mut rest) = (Vec::new(), text);
    loop {
        rest = rest.trim_start_matches(|c: char| c.is_ascii_whitespace());
        if rest.starts_with("//") {
            rest = rest.split_once('\n').map_or("", |(_, after)| after);
            continue;
        }
        if rest.is_empty() {
            tokens.push((text.trim_end().len(), Token::End));
            return Ok(tokens);
        }
        let at = text.len() - rest.len();
        let (token, length) = token(rest).map_err(|(offset, message)| (at + offset, message))?;
        tokens.push((at, token));
        rest = &rest[length..];
    }
}

/// Returns the first token, and its length.
fn token(text: &str) -> Result<(Token<'_>, usize), SourceError> {
    let name = &text[..prefix_length(text, |byte| byte.is_ascii_alphanumeric() || byte == b'_')];
    let prefix = name.to_ascii_lowercase();
    if text[name.len()..].starts_with(['"', '\'']) && ["", "r", "b", "rb", "br"].contains(&&*prefix)
    {
        return quoted(text, &prefix);
    }
    if text.strip_prefix('.').unwrap_or(text).starts_with(|c: char| c.is_ascii_digit()) {
        return number(text).ok_or((0, "write a number that fits in 64 bits".into()));
    }
    let token = match name {
        "" => match SYMBOLS.into_iter().find(|symbol| text.starts_with(symbol)) {
            Some(symbol) => return Ok((Token::Symbol(symbol), symbol.len())),
            None => return Err((0, unexpected_character(text))),
        },
        "true" | "false" => Token::Literal(Value::Bool(name == "true")),
        "null" => Token::Literal(Value::Null),
        "in" => Token::Symbol("in"),
        _ => Token::Name(name),
    };
    Ok((token, name.len()))
}

fn unexpected_character(text: &str) -> String {
    match text.chars().next().unwrap_or_default() {
        symbol @ ('=' | '&' | '|') => format!("write {symbol}{symbol}"),
        '@' => "write CEL with no @( ), like request.method == \"GET\"".into(),
        '“' | '”' | '‘' | '’' | '`' => "write straight quotes, \" or '".into(),
        other => format!("remove {other:?}, or put it in quotes"),
    }
}

fn prefix_length(text: &str, belongs: impl Fn(u8) -> bool) -> usize {
    text.bytes().take_while(|byte| belongs(*byte)).count()
}

fn number(text: &str) -> Option<(Token<'_>, usize)> {
    let digits = |from: usize| prefix_length(&text[from..], |byte| byte.is_ascii_digit());
    let (radix, start) = if text.starts_with("0x") { (16, 2) } else { (10, 0) };
    let integer_end =
        start + prefix_length(&text[start..], |byte| char::from(byte).is_digit(radix));
    let mut end = integer_end;
    if radix == 10 && text[end..].starts_with('.') && digits(end + 1) > 0 {
        end += 1 + digits(end + 1);
    }
    if radix == 10 && text[end..].starts_with(['e', 'E']) {
        end += 1 + usize::from(text[end + 1..].starts_with(['+', '-']));
        end += digits(end);
    }
    if end > integer_end {
        let double = text[..end].parse().ok().filter(|double: &f64| double.is_finite())?;
        return Some((Token::Literal(Value::Double(double)), end));
    }
    let number = u64::from_str_radix(&text[start..end], radix).ok()?;
    Some(match text[end..].starts_with(['u', 'U']) {
        true => (Token::Literal(Value::Uint(number)), end + 1),
        false => (Token::Integer(number), end),
    })
}

fn quoted<'a>(text: &'a str, prefix: &str) -> Result<(Token<'a>, usize), SourceError> {
    let (is_raw, is_bytes, opened) =
        (prefix.contains('r'), prefix.contains('b'), &text[prefix.len()..]);
    let quote = ["\"\"\"", "'''"].into_iter().find(|q| opened.starts_with(q));
    let quote = quote.unwrap_or(&opened[..1]);
    let (mut bytes, mut rest) = (Vec::new(), &opened[quote.len()..]);
    while !rest.starts_with(quote) {
        let next = rest.chars().next().filter(|c| quote.len() == 3 || !matches!(c, '\n' | '\r'));
        let (mut character, mut length) = match next {
            Some(character) => (character, character.len_utf8()),
            None => return Err((0, format!("close the text with {quote}"))),
        };
        if character == '\\' && !is_raw {
            let message = "write \\\\ for a backslash, or put r before the quote";
            (character, length) = escape(rest).ok_or((text.len() - rest.len(), message.into()))?;
            if is_bytes && let Ok(byte) = u8::try_from(character) {
                bytes.push(byte);
                rest = &rest[length..];
                continue;
            }
        }
        bytes.extend(character.encode_utf8(&mut [0; 4]).bytes());
        rest = &rest[length..];
    }
    let value = match is_bytes {
        true => Value::Bytes(bytes.into()),
        false => Value::Text(String::from_utf8_lossy(&bytes).into()),
    };
    Ok((Token::Literal(value), text.len() - rest.len() + quote.len()))
}

/// Decodes the escape at the start of `text`. Returns the character and the escape's length.
fn escape(text: &str) -> Option<(char, usize)> {
    let code = |start: usize, end: usize, radix: u32| {
        let digits = text.get(start..end).filter(|digits| !digits.starts_with('+'))?;
        Some((char::from_u32(u32::from_str_radix(digits, radix).ok()?)?, end))
    };
    let character = match text[1..].chars().next()? {
        'x' | 'X' => return code(2, 4, 16),
        'u' => return code(2, 6, 16),
        'U' => return code(2, 10, 16),
        '0'..='3' => return code(1, 4, 8),
        'a' => '\x07',
        'b' => '\x08',
        'f' => '\x0c',
        'n' => '\n',
        'r' => '\r',
        't' => '\t',
        'v' => '\x0b',
        itself @ ('\\' | '?' | '"' | '\'' | '`') => itself,
        _ => return None,
    };
    Some((character, 2))
}
