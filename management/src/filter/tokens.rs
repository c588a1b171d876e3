//! Splits a filter into words, quoted texts and punctuation.

#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) enum Token<'a> {
    Word(&'a str),
    Text(String),
    Mark(char),
}

pub(super) fn tokens(filter: &str) -> Result<Vec<Token<'_>>, String> {
    let (mut all, mut rest) = (Vec::new(), filter.trim_start());
    while let Some(first) = rest.chars().next() {
        let length = match first {
            '(' | ')' | ',' => {
                all.push(Token::Mark(first));
                1
            }
            '\'' => {
                let length =
                    quoted_length(rest).ok_or("close each ', and write one inside a text as ''")?;
                all.push(Token::Text(rest[1..length - 1].replace("''", "'")));
                length
            }
            _ => {
                let is_end = |c: char| c.is_whitespace() || "(),'".contains(c);
                let (word, after) = rest.split_at(rest.find(is_end).unwrap_or(rest.len()));
                // `datetime'…'` is a text like any other.
                let is_type = after.starts_with('\'')
                    && ["datetime", "datetimeoffset"]
                        .iter()
                        .any(|own| own.eq_ignore_ascii_case(word));
                all.extend((!is_type).then_some(Token::Word(word)));
                word.len()
            }
        };
        rest = rest[length..].trim_start();
    }
    Ok(all)
}

/// With both quotes. `text` starts with the first.
fn quoted_length(text: &str) -> Option<usize> {
    let mut length = 0;
    while text[length..].starts_with('\'') {
        length += text[length + 1..].find('\'')? + 2;
    }
    Some(length)
}
