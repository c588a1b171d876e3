//! Parses an expression, or a block of declarations, changes to JSON, `if`s and `return`s, into a syntax tree.

use super::error::Translated;
use super::lex::{Token, tokens};
use crate::finding::code_span;
use crate::secrecy::shown;

const MAX_DEPTH: usize = 32;
const MAX_UNROLLED: usize = 64;
const TYPES: [&str; 13] = [
    "string",
    "String",
    "int",
    "Int32",
    "long",
    "bool",
    "Boolean",
    "object",
    "Jwt",
    "JObject",
    "JArray",
    "JToken",
    "IResponse",
];
/// Binary operators, from the lowest precedence to the highest.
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
pub(super) enum Expr {
    Text(String),
    Number(i64),
    Name(String),
    List(Vec<Expr>),
    /// A new `JObject` or an anonymous object, with each field's name and value.
    Object(Vec<(Expr, Expr)>),
    /// Any other `new`, with its class and its arguments.
    New(String, Vec<Expr>),
    /// An argument that names the variable which the method sets.
    Out(String),
    /// An expression in parentheses. A `?.` inside them skips no members outside them.
    Group(Box<Expr>),
    Cast(String, Box<Expr>),
    Unary(&'static str, Box<Expr>),
    Binary(&'static str, Box<Expr>, Box<Expr>),
    Choice(Box<[Expr; 3]>),
    Member(Box<Expr>, Member<Expr>),
}

/// A property, a method or, with the name `[]`, an index.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) struct Member<T> {
    pub name: String,
    /// The type argument, as in `GetValueOrDefault<string>`.
    pub of_type: Option<String>,
    pub arguments: Vec<T>,
    /// Whether the member follows `?.`.
    pub skips_null: bool,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) enum Statement {
    Set(String, Expr),
    /// A call, or with a value an assignment to a member.
    Change(Expr, Option<Expr>),
    If(Expr, Vec<Statement>, Vec<Statement>),
    Return(Expr),
}

/// `text` is `@(...)` or `@{...}`.
pub(super) fn parse(text: &str) -> Translated<Vec<Statement>> {
    let mut parser = Parser { rest: &tokens(text)?, depth: 0, is_in_loop: false };
    parser.expect("@")?;
    let statements = match parser.rest {
        [Token::Symbol("{"), ..] => parser.statement()?,
        _ => vec![Statement::Return(parser.primary()?)],
    };
    parser.end(statements)
}

struct Parser<'a> {
    rest: &'a [Token<'a>],
    depth: usize,
    is_in_loop: bool,
}

impl<'a> Parser<'a> {
    fn unexpected<T>(&self) -> Translated<T> {
        Err(match self.rest {
            [Token::Symbol("=>"), ..] => "a lambda".into(),
            [
                Token::Word(
                    word @ ("out" | "is" | "as" | "for" | "foreach" | "while" | "try" | "switch"
                    | "using" | "throw"),
                ),
                ..,
            ] => format!("`{word}`"),
            [Token::Word(next) | Token::Symbol(next), ..] => {
                format!("C# that has no translation, at {}", code_span(&shown(next)))
            }
            _ => "C# that has no translation".into(),
        })
    }

    fn end<T>(&self, parsed: T) -> Translated<T> {
        if self.rest.is_empty() { Ok(parsed) } else { self.unexpected() }
    }

    fn skip(&mut self, tokens: usize) {
        self.rest = self.rest.get(tokens..).unwrap_or_default();
    }

    fn eat(&mut self, text: &str) -> bool {
        let is_next =
            matches!(self.rest, [Token::Symbol(next) | Token::Word(next), ..] if *next == text);
        self.skip(usize::from(is_next));
        is_next
    }

    fn expect(&mut self, text: &str) -> Translated<()> {
        if self.eat(text) { Ok(()) } else { self.unexpected() }
    }

    fn nested<T>(&mut self, read: impl FnOnce(&mut Self) -> Translated<T>) -> Translated<T> {
        if self.depth >= MAX_DEPTH {
            return Err("too many levels of brackets".into());
        }
        self.depth += 1;
        let read = read(self);
        self.depth -= 1;
        read
    }

    fn statement(&mut self) -> Translated<Vec<Statement>> {
        use Token::{Symbol, Word};
        if self.eat("{") {
            let mut all = Vec::new();
            while !self.eat("}") {
                all.extend(self.nested(Self::statement)?);
            }
            return Ok(all);
        }
        if self.eat("if") {
            let (condition, yes) = (self.primary()?, self.nested(Self::statement)?);
            let no = if self.eat("else") { self.nested(Self::statement)? } else { Vec::new() };
            return Ok(vec![Statement::If(condition, yes, no)]);
        }
        let (name, length) = match self.rest {
            [Symbol(";"), ..] => return self.expect(";").map(|()| Vec::new()),
            [Word("return"), ..] => (None, 1),
            [Word("foreach"), Symbol("("), Word(_), Word(name), Word("in"), Word("new"), ..]
                if !self.is_in_loop =>
            {
                return self.unrolled(name);
            }
            [Word(of_type), Word(_), Symbol(";"), ..]
            | [Word(of_type), Symbol("["), Symbol("]"), Word(_), Symbol(";"), ..]
                if TYPES.contains(of_type) =>
            {
                self.skip(self.rest.iter().position(|token| *token == Symbol(";")).unwrap_or(0));
                return self.statement();
            }
            [Word(_), Symbol("["), Symbol("]"), Word(name), Symbol("="), ..] => (Some(*name), 5),
            [Word(_), Word(name), Symbol("="), ..] => (Some(*name), 3),
            [Word(name), Symbol("="), ..] => (Some(*name), 2),
            [Word(_), Symbol("." | "?." | "["), ..] | [Symbol("("), ..] => {
                let target = self.unary()?;
                let value = self.eat("=").then(|| self.expression()).transpose()?;
                return self.expect(";").map(|()| vec![Statement::Change(target, value)]);
            }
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
            declared.into_iter().fold(value, |value, to| Expr::Cast(to.into(), value.into()));
        Ok(vec![match name {
            Some(name) => Statement::Set(name.into(), value),
            None => Statement::Return(value),
        }])
    }

    /// A `foreach` over a list that is written out.
    fn unrolled(&mut self, name: &str) -> Translated<Vec<Statement>> {
        self.skip(5);
        let Expr::List(items) = self.primary()? else { return Err("`foreach`".into()) };
        self.expect(")")?;
        self.is_in_loop = true;
        let body = self.nested(Self::statement)?;
        self.is_in_loop = false;
        if items.len() > MAX_UNROLLED {
            return Err("too much code".into());
        }
        let round = |item| [vec![Statement::Set(name.into(), item)], body.clone()].concat();
        Ok(items.into_iter().flat_map(round).collect())
    }

    fn expression(&mut self) -> Translated<Expr> {
        let condition = self.nested(|parser| parser.binary(0))?;
        if !self.eat("?") {
            return Ok(condition);
        }
        let yes = self.nested(Self::expression)?;
        self.expect(":")?;
        Ok(Expr::Choice([condition, yes, self.nested(Self::expression)?].into()))
    }

    /// Parses operands that are joined by operators of this precedence or higher.
    fn binary(&mut self, precedence: usize) -> Translated<Expr> {
        let mut left = self.unary()?;
        while let [Token::Symbol(operator), ..] = self.rest
            && let Some(found) = OPERATORS
                .iter()
                .position(|all| all.contains(operator))
                .filter(|found| *found >= precedence)
        {
            self.skip(1);
            left = Expr::Binary(
                operator,
                left.into(),
                self.nested(|parser| parser.binary(found + 1))?.into(),
            );
        }
        Ok(left)
    }

    fn unary(&mut self) -> Translated<Expr> {
        use Token::{Symbol, Word};
        match self.rest {
            [Symbol(operator @ ("!" | "-")), ..] => {
                self.skip(1);
                Ok(Expr::Unary(operator, self.nested(Self::unary)?.into()))
            }
            [Symbol("("), Word(to), Symbol(")"), next, ..]
                if TYPES.contains(to) || matches!(next, Word(_)) =>
            {
                self.skip(3);
                Ok(Expr::Cast((*to).into(), self.nested(Self::unary)?.into()))
            }
            _ => self.primary().and_then(|value| self.members(value)),
        }
    }

    fn members(&mut self, mut value: Expr) -> Translated<Expr> {
        use Token::{Symbol, Word};
        loop {
            let (name, of_type, length) = match self.rest {
                [
                    Symbol("." | "?."),
                    Word(name),
                    Symbol("<"),
                    Word(of),
                    Symbol(">"),
                    Symbol("("),
                    ..,
                ] => (*name, Some((*of).into()), 5),
                [Symbol("." | "?."), Word(name), ..] => (*name, None, 2),
                [Symbol("?"), Symbol("["), ..] => ("[]", None, 2),
                [Symbol("["), ..] => ("[]", None, 1),
                _ => return Ok(value),
            };
            let skips_null = matches!(self.rest, [Symbol("?." | "?"), ..]);
            self.skip(length);
            let arguments = match name {
                "[]" => self.items("]")?,
                _ if self.eat("(") => self.items(")")?,
                _ => Vec::new(),
            };
            value = Expr::Member(
                value.into(),
                Member { name: name.into(), of_type, arguments, skips_null },
            );
        }
    }

    fn items(&mut self, end: &str) -> Translated<Vec<Expr>> {
        let mut items = Vec::new();
        while !self.eat(end) {
            items.push(self.argument()?);
            if !self.eat(",") {
                return self.expect(end).map(|()| items);
            }
        }
        Ok(items)
    }

    fn argument(&mut self) -> Translated<Expr> {
        use Token::{Symbol, Word};
        let (name, length) = match self.rest {
            [Word("out"), Word(_), Symbol("["), Symbol("]"), Word(name), ..] => (name, 5),
            [Word("out"), Word(_), Word(name), ..] => (name, 3),
            [Word("out"), Word(name), ..] => (name, 2),
            [Word("preserveContent"), Symbol(":"), ..] => {
                self.skip(2);
                return self.expression();
            }
            _ => return self.expression(),
        };
        self.skip(length);
        Ok(Expr::Out((*name).into()))
    }

    /// What follows `new JObject`, or the `new` of an anonymous object.
    fn object(&mut self) -> Translated<Expr> {
        let field = |arguments: Vec<Expr>| match <[Expr; 2]>::try_from(arguments) {
            Ok(pair) => Ok(pair.into()),
            Err(_) => Err("a field that is not one name and one value".to_owned()),
        };
        let mut fields = Vec::new();
        for argument in if self.eat("(") { self.items(")")? } else { Vec::new() } {
            match argument {
                Expr::New(class, arguments) if class == "JProperty" => {
                    fields.push(field(arguments)?)
                }
                _ => return Err("`new JObject` with what is no `JProperty`".into()),
            }
        }
        let mut is_open = self.eat("{");
        while is_open && !self.eat("}") {
            fields.push(field(match self.rest {
                [Token::Word(name), Token::Symbol("="), ..] => {
                    self.skip(2);
                    vec![Expr::Text((*name).into()), self.expression()?]
                }
                [Token::Symbol("["), ..] => {
                    self.skip(1);
                    [self.items("]")?, vec![self.expect("=").and_then(|()| self.expression())?]]
                        .concat()
                }
                _ => self.expect("{").and_then(|()| self.items("}"))?,
            })?);
            if !self.eat(",") {
                self.expect("}")?;
                is_open = false;
            }
        }
        Ok(Expr::Object(fields))
    }

    fn primary(&mut self) -> Translated<Expr> {
        use Token::{Symbol, Word};
        let value = match self.rest {
            [Token::Text(text), ..] => Expr::Text(text.clone()),
            [Token::Number(number), ..] => Expr::Number(*number),
            [Token::Interpolated(parts), ..] => self.interpolated(parts)?,
            [Word("new"), next @ (Word("JObject") | Symbol("{")), ..] => {
                self.skip(if *next == Symbol("{") { 1 } else { 2 });
                return self.object();
            }
            [Word("new"), Word(class @ ("JProperty" | "JArray")), Symbol("("), ..] => {
                self.skip(3);
                return Ok(Expr::New((*class).into(), self.items(")")?));
            }
            [Word("new"), after @ ..] => {
                self.skip(match after {
                    [Symbol("["), Symbol("]"), Symbol("{"), ..] => 4,
                    [
                        Word("string" | "String" | "char" | "int"),
                        Symbol("["),
                        Symbol("]"),
                        Symbol("{"),
                        ..,
                    ] => 5,
                    [Word("List"), Symbol("<"), Word("string"), Symbol(">"), Symbol("{"), ..] => 6,
                    [Word(class), ..] => return Err(format!("`new {class}`")),
                    _ => return self.unexpected(),
                });
                return self.items("}").map(Expr::List);
            }
            [Word(name), ..] if *name != "out" => Expr::Name((*name).into()),
            [Symbol("("), ..] => {
                self.skip(1);
                let inner = self.expression()?;
                return self.expect(")").map(|()| Expr::Group(inner.into()));
            }
            _ => return self.unexpected(),
        };
        self.skip(1);
        Ok(value)
    }

    fn interpolated(&self, parts: &[String]) -> Translated<Expr> {
        if parts.len() > 4 * MAX_DEPTH {
            return Err("too much code".into());
        }
        let mut sum = Expr::Text(String::new());
        for (at, part) in parts.iter().enumerate() {
            let part = if at % 2 == 0 {
                Expr::Text(part.clone())
            } else {
                let mut interpolation =
                    Parser { rest: &tokens(part)?, depth: self.depth + 4, is_in_loop: true };
                interpolation.expression().and_then(|code| interpolation.end(code))?
            };
            sum = Expr::Binary("+", sum.into(), part.into());
        }
        Ok(Expr::Group(sum.into()))
    }
}
