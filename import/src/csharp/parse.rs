//! The shape of an expression, or of a block of declarations, `if`s and `return`s.

use super::error::Translated;
use super::lex::{Token, tokens};

const DEEPEST: usize = 32;
const TYPES: [&str; 9] =
    ["string", "String", "int", "Int32", "long", "bool", "Boolean", "object", "Jwt"];
/// From the loosest to the tightest.
const OPERATORS: [&[&str]; 7] = [
    &["??"],
    &["||"],
    &["&&"],
    &["==", "!="],
    &["<", ">", "<=", ">="],
    &["+", "-"],
    &["*", "/", "%"],
];

#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) enum Code {
    Text(String),
    Number(i64),
    Name(String),
    List(Vec<Code>),
    /// In brackets, which end the reach of a `?.` within them.
    Group(Box<Code>),
    Cast(String, Box<Code>),
    Unary(&'static str, Box<Code>),
    Binary(&'static str, Box<Code>, Box<Code>),
    Choice(Box<[Code; 3]>),
    Member(Box<Code>, Member<Code>),
}

/// A property, a method or, with the name `[]`, an index.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) struct Member<T> {
    pub name: String,
    /// As in `GetValueOrDefault<string>`.
    pub of_type: Option<String>,
    pub arguments: Vec<T>,
    /// After `?.`
    pub skips_null: bool,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) enum Statement {
    Set(String, Code),
    If(Code, Vec<Statement>, Vec<Statement>),
    Return(Code),
}

/// `text` is `@(...)` or `@{...}`.
pub(super) fn parse(text: &str) -> Translated<Vec<Statement>> {
    let mut parser = Parser { rest: &tokens(text)?, depth: 0 };
    parser.expect("@")?;
    let statements = match parser.rest {
        [Token::Sign("{"), ..] => parser.statement()?,
        _ => vec![Statement::Return(parser.primary()?)],
    };
    parser.end(statements)
}

struct Parser<'a> {
    rest: &'a [Token<'a>],
    depth: usize,
}

impl<'a> Parser<'a> {
    fn unexpected<T>(&self) -> Translated<T> {
        Err(match self.rest {
            [Token::Sign("=>"), ..] => "a lambda".into(),
            [
                Token::Word(
                    word @ ("out" | "is" | "as" | "for" | "foreach" | "while" | "try" | "switch"
                    | "using" | "throw"),
                ),
                ..,
            ] => format!("`{word}`"),
            _ => "C# that has no translation".into(),
        })
    }

    fn end<T>(&self, whole: T) -> Translated<T> {
        if self.rest.is_empty() { Ok(whole) } else { self.unexpected() }
    }

    fn skip(&mut self, tokens: usize) {
        self.rest = self.rest.get(tokens..).unwrap_or_default();
    }

    fn eat(&mut self, text: &str) -> bool {
        let is_next =
            matches!(self.rest, [Token::Sign(next) | Token::Word(next), ..] if *next == text);
        self.skip(usize::from(is_next));
        is_next
    }

    fn expect(&mut self, text: &str) -> Translated<()> {
        if self.eat(text) { Ok(()) } else { self.unexpected() }
    }

    fn deeper<T>(&mut self, read: impl FnOnce(&mut Self) -> Translated<T>) -> Translated<T> {
        if self.depth >= DEEPEST {
            return Err("too many levels of brackets".into());
        }
        self.depth += 1;
        let read = read(self);
        self.depth -= 1;
        read
    }

    fn statement(&mut self) -> Translated<Vec<Statement>> {
        use Token::{Sign, Word};
        if self.eat("{") {
            let mut all = Vec::new();
            while !self.eat("}") {
                all.extend(self.deeper(Self::statement)?);
            }
            return Ok(all);
        }
        if self.eat("if") {
            let (condition, yes) = (self.primary()?, self.deeper(Self::statement)?);
            let no = if self.eat("else") { self.deeper(Self::statement)? } else { Vec::new() };
            return Ok(vec![Statement::If(condition, yes, no)]);
        }
        let (name, length) = match self.rest {
            [Sign(";"), ..] => return self.expect(";").map(|()| Vec::new()),
            [Word("return"), ..] => (None, 1),
            [Word(_), Sign("["), Sign("]"), Word(name), Sign("="), ..] => (Some(*name), 5),
            [Word(_), Word(name), Sign("="), ..] => (Some(*name), 3),
            [Word(name), Sign("="), ..] => (Some(*name), 2),
            _ => return self.unexpected(),
        };
        let declared = match self.rest {
            [Word(of_type), Word(_), ..] if length == 3 && *of_type != "var" => Some(*of_type),
            _ => None,
        };
        self.skip(length);
        let value = self.expression()?;
        self.expect(";")?;
        let value =
            declared.into_iter().fold(value, |value, to| Code::Cast(to.into(), value.into()));
        Ok(vec![match name {
            Some(name) => Statement::Set(name.into(), value),
            None => Statement::Return(value),
        }])
    }

    fn expression(&mut self) -> Translated<Code> {
        let condition = self.deeper(|parser| parser.binary(0))?;
        if !self.eat("?") {
            return Ok(condition);
        }
        let yes = self.deeper(Self::expression)?;
        self.expect(":")?;
        Ok(Code::Choice([condition, yes, self.deeper(Self::expression)?].into()))
    }

    /// Operands, joined by the operators from `level` on.
    fn binary(&mut self, level: usize) -> Translated<Code> {
        let mut left = self.unary()?;
        while let [Token::Sign(sign), ..] = self.rest
            && let Some(own) =
                OPERATORS.iter().position(|all| all.contains(sign)).filter(|own| *own >= level)
        {
            self.skip(1);
            left = Code::Binary(
                sign,
                left.into(),
                self.deeper(|parser| parser.binary(own + 1))?.into(),
            );
        }
        Ok(left)
    }

    fn unary(&mut self) -> Translated<Code> {
        use Token::{Sign, Word};
        match self.rest {
            [Sign(sign @ ("!" | "-")), ..] => {
                self.skip(1);
                Ok(Code::Unary(sign, self.deeper(Self::unary)?.into()))
            }
            [Sign("("), Word(to), Sign(")"), next, ..]
                if TYPES.contains(to) || matches!(next, Word(_)) =>
            {
                self.skip(3);
                Ok(Code::Cast((*to).into(), self.deeper(Self::unary)?.into()))
            }
            _ => self.primary().and_then(|value| self.members(value)),
        }
    }

    fn members(&mut self, mut value: Code) -> Translated<Code> {
        use Token::{Sign, Word};
        loop {
            let (name, of_type, length) = match self.rest {
                [Sign("." | "?."), Word(name), Sign("<"), Word(of), Sign(">"), Sign("("), ..] => {
                    (*name, Some((*of).into()), 5)
                }
                [Sign("." | "?."), Word(name), ..] => (*name, None, 2),
                [Sign("?"), Sign("["), ..] => ("[]", None, 2),
                [Sign("["), ..] => ("[]", None, 1),
                _ => return Ok(value),
            };
            let skips_null = matches!(self.rest, [Sign("?." | "?"), ..]);
            self.skip(length);
            let arguments = match name {
                "[]" => self.items("]")?,
                _ if self.eat("(") => self.items(")")?,
                _ => Vec::new(),
            };
            value = Code::Member(
                value.into(),
                Member { name: name.into(), of_type, arguments, skips_null },
            );
        }
    }

    fn items(&mut self, end: &str) -> Translated<Vec<Code>> {
        let mut items = Vec::new();
        while !self.eat(end) {
            items.push(self.expression()?);
            if !self.eat(",") {
                return self.expect(end).map(|()| items);
            }
        }
        Ok(items)
    }

    fn primary(&mut self) -> Translated<Code> {
        use Token::{Sign, Word};
        let value = match self.rest {
            [Token::Text(text), ..] => Code::Text(text.clone()),
            [Token::Number(number), ..] => Code::Number(*number),
            [Token::Interpolated(parts), ..] => self.interpolated(parts)?,
            [Word("new"), after @ ..] => {
                self.skip(match after {
                    [Sign("["), Sign("]"), Sign("{"), ..] => 4,
                    [Word("string" | "String" | "char"), Sign("["), Sign("]"), Sign("{"), ..] => 5,
                    [Word("List"), Sign("<"), Word("string"), Sign(">"), Sign("{"), ..] => 6,
                    [Word(class), ..] => return Err(format!("`new {class}`")),
                    _ => return self.unexpected(),
                });
                return self.items("}").map(Code::List);
            }
            [Word(name), ..] if *name != "out" => Code::Name((*name).into()),
            [Sign("("), ..] => {
                self.skip(1);
                let inner = self.expression()?;
                return self.expect(")").map(|()| Code::Group(inner.into()));
            }
            _ => return self.unexpected(),
        };
        self.skip(1);
        Ok(value)
    }

    fn interpolated(&self, parts: &[String]) -> Translated<Code> {
        if parts.len() > 4 * DEEPEST {
            return Err("too much code".into());
        }
        let mut sum = Code::Text(String::new());
        for (at, part) in parts.iter().enumerate() {
            let part = if at % 2 == 0 {
                Code::Text(part.clone())
            } else {
                let mut hole = Parser { rest: &tokens(part)?, depth: self.depth + 4 };
                hole.expression().and_then(|code| hole.end(code))?
            };
            sum = Code::Binary("+", sum.into(), part.into());
        }
        Ok(Code::Group(sum.into()))
    }
}
