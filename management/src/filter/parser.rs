//! Reads a filter. Its time and its depth are bounded, whatever the text.

use std::iter::Peekable;
use std::vec::IntoIter;

use super::tokens::{Token, tokens};
use super::tree::{Filter, Operator, Test};

const MAX_BYTES: usize = 2048;
const MAX_DEPTH: usize = 16;
const COMPARISONS: [(&str, Operator); 6] = [
    ("eq", Operator::Eq),
    ("ne", Operator::Ne),
    ("gt", Operator::Gt),
    ("ge", Operator::Ge),
    ("lt", Operator::Lt),
    ("le", Operator::Le),
];
const FUNCTIONS: [(&str, Operator); 3] = [
    ("contains", Operator::Contains),
    ("startswith", Operator::StartsWith),
    ("endswith", Operator::EndsWith),
];

/// An error is a remedy. It quotes nothing from the filter.
type Parsed<T = Filter> = Result<T, String>;

struct Parser<'a> {
    tokens: Peekable<IntoIter<Token<'a>>>,
    fields: &'a [&'a str],
}

pub(crate) fn parse(text: &str, fields: &[&str]) -> Parsed {
    if text.len() > MAX_BYTES {
        return Err(format!("it is longer than {MAX_BYTES} bytes; ask in several calls"));
    }
    let mut parser = Parser { tokens: tokens(text)?.into_iter().peekable(), fields };
    if parser.tokens.peek().is_none() {
        return Ok(Filter::All(Vec::new()));
    }
    let filter = parser.any(0)?;
    match parser.tokens.next() {
        None => Ok(filter),
        Some(_) => {
            Err("join tests with `and` or `or`, and open each bracket that is closed".into())
        }
    }
}

impl Parser<'_> {
    fn takes(&mut self, word: &str) -> bool {
        self.tokens
            .next_if(|next| matches!(next, Token::Word(own) if own.eq_ignore_ascii_case(word)))
            .is_some()
    }

    fn takes_one_of(&mut self, words: &[(&str, Operator)]) -> Option<Operator> {
        words.iter().find(|(word, _)| self.takes(word)).map(|(_, operator)| *operator)
    }

    fn expect(&mut self, mark: char) -> Parsed<()> {
        self.tokens.next_if_eq(&Token::Mark(mark)).map(drop).ok_or(format!("a `{mark}` is missing"))
    }

    fn any(&mut self, depth: usize) -> Parsed {
        let mut filters = vec![self.all(depth)?];
        while self.takes("or") {
            filters.push(self.all(depth)?);
        }
        Ok(if filters.len() == 1 { filters.remove(0) } else { Filter::Any(filters) })
    }

    fn all(&mut self, depth: usize) -> Parsed {
        let mut filters = vec![self.one(depth)?];
        while self.takes("and") {
            filters.push(self.one(depth)?);
        }
        Ok(Filter::All(filters))
    }

    fn one(&mut self, depth: usize) -> Parsed {
        if depth > MAX_DEPTH {
            return Err(format!("it is nested more than {MAX_DEPTH} deep; use fewer brackets"));
        }
        if self.takes("not") {
            return Ok(Filter::Not(self.one(depth + 1)?.into()));
        }
        if self.tokens.next_if_eq(&Token::Mark('(')).is_some() {
            let filter = self.any(depth + 1)?;
            return self.expect(')').map(|()| filter);
        }
        if self.takes("substringof") {
            let (value, field) = self.arguments(Self::value, Self::field)?;
            return self.compared(Test { field, operator: Operator::Contains, value });
        }
        if let Some(operator) = self.takes_one_of(&FUNCTIONS) {
            let (field, value) = self.arguments(Self::field, Self::value)?;
            return self.compared(Test { field, operator, value });
        }
        let (field, operator) = (self.field()?, self.takes_one_of(&COMPARISONS));
        let operator = operator.ok_or("compare a field with eq, ne, gt, ge, lt or le")?;
        Ok(Filter::Test(Test { field, operator, value: self.value()? }))
    }

    fn arguments<A, B>(
        &mut self,
        first: fn(&mut Self) -> Parsed<A>,
        second: fn(&mut Self) -> Parsed<B>,
    ) -> Parsed<(A, B)> {
        self.expect('(')?;
        let first = first(self)?;
        self.expect(',')?;
        let second = second(self)?;
        self.expect(')').map(|()| (first, second))
    }

    /// A function may be followed by `eq true`, or the like.
    fn compared(&mut self, test: Test) -> Parsed {
        let is_wanted = match self.takes_one_of(&COMPARISONS[..2]) {
            None => true,
            Some(operator) if self.takes("true") => operator == Operator::Eq,
            Some(operator) if self.takes("false") => operator == Operator::Ne,
            Some(_) => return Err("compare a function with true or false".into()),
        };
        Ok(if is_wanted { Filter::Test(test) } else { Filter::Not(Filter::Test(test).into()) })
    }

    fn field(&mut self) -> Parsed<usize> {
        let name = if let Some(Token::Word(name)) = self.tokens.next() { name } else { "" };
        let name = name.strip_prefix("properties/").unwrap_or(name);
        self.fields.iter().position(|field| field.eq_ignore_ascii_case(name)).ok_or_else(|| {
            format!(
                "test one of the fields {}, with a comparison or with contains, substringof, \
                 startswith or endswith",
                self.fields.join(", ")
            )
        })
    }

    fn value(&mut self) -> Parsed<String> {
        let is_time =
            |word: &str| word.starts_with(|c: char| c.is_ascii_digit()) && word.contains('-');
        match self.tokens.next() {
            Some(Token::Text(text)) => Ok(text),
            Some(Token::Word("null")) => Ok(String::new()),
            Some(Token::Word(word)) if word == "true" || word == "false" || is_time(word) => {
                Ok(word.into())
            }
            _ => Err("write a value in single quotes, as in name eq 'acme'".into()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_filter_means_what_it_does_in_odata() {
        for (text, expected) in [
            ("", true),
            ("name eq 'O''Neil (x)'", true),
            ("properties/NAME EQ 'o''neil (x)'", false),
            ("note eq null and name ne null", true),
            ("name eq 'a' and note eq 'b' or name gt 'A'", true),
            ("name eq 'a' and (note eq 'b' or name gt 'A')", false),
            ("substringof('Neil',name) eq true and not endswith(name,'Neil')", true),
            ("startswith( name , 'O''' ) eq false", false),
            ("contains(name,'''') ne false and name le datetime'P' and name ge 2026-01-01", true),
        ] {
            let filter = parse(text, &["name", "note"]).unwrap();
            assert_eq!(filter.admits(&|field| ["O'Neil (x)", ""][field]), expected, "{text}");
        }
    }

    #[test]
    fn a_filter_that_cannot_be_read_gets_a_remedy() {
        let nested = |depth| format!("{}name eq ''{}", "(".repeat(depth), ")".repeat(depth));
        assert!(parse(&nested(MAX_DEPTH), &["name"]).is_ok());
        for (text, remedy) in [
            (&*nested(MAX_DEPTH + 1), "nested more than"),
            (&"not ".repeat(500), "nested more than"),
            (&"(".repeat(MAX_BYTES + 1), "longer than"),
            ("nmae eq 'a'", "one of the fields name,"),
            ("name = 'a'", "compare a field with eq"),
            ("name eq a", "single quotes"),
            ("name eq 'a", "close each '"),
            ("name eq 'a''", "close each '"),
            ("(name eq 'a'", "`)` is missing"),
            ("name eq 'a' name eq 'b'", "join tests"),
        ] {
            assert!(parse(text, &["name"]).unwrap_err().contains(remedy), "{text}");
        }
    }
}
