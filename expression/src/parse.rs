//! Builds a syntax tree from tokens. `resolve` and `check` make each node, or refuse it.

use crate::error::SourceError;
use crate::lex::{self, Token};
use crate::limits::MAX_DEPTH;
use crate::node::{Node, Syntax};
use crate::operators::Operator;
use crate::pattern::Patterns;
use crate::{Kind, Section, Value, check, resolve};

type ParseResult = Result<Node, SourceError>;

/// The binary operators, grouped by precedence, lowest first.
const PRECEDENCE_LEVELS: [&[&str]; 3] =
    [&["==", "!=", "<", "<=", ">", ">=", "in"], &["+", "-"], &["*", "/", "%"]];

/// The names that a dot continues, as in `request.method`.
const NAMESPACES: [&str; 9] = [
    "request",
    "response",
    "error",
    "base64",
    "json",
    "tokens",
    "optional",
    "google",
    "google.protobuf",
];

struct Parser<'a> {
    /// In reverse order, so that `pop` returns the next token.
    tokens: Vec<(usize, Token<'a>)>,
    /// The variables of the enclosing macros, outermost first.
    locals: Vec<&'a str>,
    depth: usize,
    section: Section,
    patterns: &'a mut Patterns,
}

pub(crate) fn parse(text: &str, section: Section, patterns: &mut Patterns) -> ParseResult {
    let mut tokens = lex::tokens(text)?;
    tokens.reverse();
    let mut parser = Parser { tokens, locals: Vec::new(), depth: 0, section, patterns };
    let node = parser.expression()?;
    match parser.next() {
        (_, Token::End) => Ok(node),
        (at, Token::Name("and")) => Err((at, "write && for and".into())),
        (at, Token::Name("or")) => Err((at, "write || for or".into())),
        (at, _) => Err((at, "put an operator before this, or remove it".into())),
    }
}

fn check_depth(depth: usize, at: usize) -> Result<(), SourceError> {
    let message = || format!("it has more than {MAX_DEPTH} levels; move a part to setVariable");
    if depth <= MAX_DEPTH { Ok(()) } else { Err((at, message())) }
}

impl<'a> Parser<'a> {
    fn at(&self) -> usize {
        self.tokens.last().map_or(0, |(at, _)| *at)
    }

    fn next(&mut self) -> (usize, Token<'a>) {
        let at = self.at();
        self.tokens.pop_if(|(_, token)| !matches!(token, Token::End)).unwrap_or((at, Token::End))
    }

    fn take(&mut self, symbol: &str) -> bool {
        self.tokens.pop_if(|(_, token)| matches!(token, Token::Symbol(s) if *s == symbol)).is_some()
    }

    fn expect(&mut self, symbol: &str) -> Result<(), SourceError> {
        if self.take(symbol) { Ok(()) } else { Err((self.at(), format!("write {symbol} here"))) }
    }

    fn name(&mut self) -> Result<(usize, &'a str), SourceError> {
        match self.next() {
            (at, Token::Name(name)) => Ok((at, name)),
            (at, _) => Err((at, "write a name here".into())),
        }
    }

    fn expression(&mut self) -> ParseResult {
        self.depth += 1;
        check_depth(self.depth, self.at())?;
        let (mut cases, mut last) = (Vec::new(), self.logic(true)?);
        while self.take("?") {
            cases.push((last, self.expression()?));
            self.expect(":")?;
            last = self.logic(true)?;
        }
        self.depth -= 1;
        let node = check::conditional(cases, last)?;
        check_depth(node.depth, node.at).map(|()| node)
    }

    fn logic(&mut self, is_or: bool) -> ParseResult {
        let mut terms = Vec::new();
        while terms.is_empty() || self.take(if is_or { "||" } else { "&&" }) {
            terms.push(if is_or { self.logic(false)? } else { self.operations(0)? });
        }
        check::logic(is_or, terms)
    }

    fn operations(&mut self, level: usize) -> ParseResult {
        let Some(symbols) = PRECEDENCE_LEVELS.get(level) else { return self.unary() };
        let (first, mut rest) = (self.operations(level + 1)?, Vec::new());
        while let Some(operator) =
            symbols.iter().find(|s| self.take(s)).and_then(|s| Operator::from_symbol(s))
        {
            rest.push((operator, self.operations(level + 1)?));
        }
        check::operations(first, rest)
    }

    fn unary(&mut self) -> ParseResult {
        let (at, mut symbols) = (self.at(), Vec::new());
        while let Some(symbol) = ["!", "-"].into_iter().find(|symbol| self.take(symbol)) {
            symbols.push(symbol);
            check_depth(symbols.len(), at)?;
        }
        let is_integer = matches!(self.tokens.last(), Some((_, Token::Integer(_))));
        let is_negative = symbols.pop_if(|symbol| is_integer && *symbol == "-").is_some();
        let mut node = self.primary(is_negative)?;
        loop {
            check_depth(node.depth, node.at)?;
            node = match [".", ".?", "[", "[?"].into_iter().find(|symbol| self.take(symbol)) {
                Some(symbol) => self.member(node, symbol)?,
                None => break,
            };
        }
        symbols
            .into_iter()
            .rev()
            .try_fold(node, |node, symbol| check::unary(symbol == "!", node, at))
    }

    fn member(&mut self, of: Node, symbol: &str) -> ParseResult {
        let is_optional = symbol.ends_with('?');
        if symbol.starts_with('[') {
            let key = self.expression()?;
            self.expect("]")?;
            return check::member(of, key, is_optional);
        }
        let (at, name) = self.name()?;
        if is_optional || !self.take("(") {
            return check::member(of, Node::literal(Value::Text(name.into()), at), is_optional);
        }
        if let Some(which) = resolve::macro_named(name) {
            return check::comprehension(which, of, self.macro_arguments()?, at);
        }
        if let Some(method) = resolve::optional_macro_named(name) {
            let [mapping] = self
                .macro_arguments()?
                .try_into()
                .map_err(|_| (at, format!("write it like optional.{name}(x, expression)")))?;
            return check::optional_method(method, of, mapping, at);
        }
        self.call(at, name, Some(of))
    }

    /// Reads a macro's variable, and returns the arguments that follow the variable.
    fn macro_arguments(&mut self) -> Result<Vec<Node>, SourceError> {
        let (_, variable) = self.name()?;
        self.expect(",")?;
        self.locals.push(variable);
        let arguments = self.list(")", Self::expression)?;
        self.locals.pop();
        Ok(arguments)
    }

    fn call(&mut self, at: usize, name: &str, first: Option<Node>) -> ParseResult {
        let arguments = first.into_iter().chain(self.list(")", Self::expression)?).collect();
        resolve::call(at, name, arguments, self.section, self.patterns)
    }

    fn list<T>(
        &mut self,
        end: &str,
        item: fn(&mut Self) -> Result<T, SourceError>,
    ) -> Result<Vec<T>, SourceError> {
        let mut items = Vec::new();
        while !self.take(end) {
            items.push(item(self)?);
            if !self.take(",") {
                return self.expect(end).map(|()| items);
            }
        }
        Ok(items)
    }

    fn primary(&mut self, is_negative: bool) -> ParseResult {
        match self.next() {
            (at, Token::Literal(value)) => Ok(Node::literal(value, at)),
            (at, Token::Integer(size)) => {
                let number = i128::from(size) * if is_negative { -1 } else { 1 };
                let number = number.try_into().map_err(|_| (at, "write a smaller int".into()))?;
                Ok(Node::literal(Value::Int(number), at))
            }
            (_, Token::Symbol("(")) => {
                let inner = self.expression()?;
                self.expect(")").map(|()| inner)
            }
            (at, Token::Symbol("[")) => Ok(check::list(self.list("]", Self::expression)?, at)),
            (at, Token::Symbol("{")) => {
                let entries = self.list("}", |parser| {
                    let key = parser.expression()?;
                    parser.expect(":")?;
                    Ok((key, parser.expression()?))
                });
                check::map(entries?, at)
            }
            (at, Token::Name(name)) => self.named(at, name),
            (at, _) => Err((at, "write a value here".into())),
        }
    }

    fn named(&mut self, at: usize, first: &str) -> ParseResult {
        if let Some(level) = self.locals.iter().rposition(|local| *local == first) {
            return Ok(Node::new(Syntax::Local(level), Kind::Any, at));
        }
        let mut name = first.to_owned();
        while NAMESPACES.contains(&name.as_str()) && self.take(".") {
            name = format!("{name}.{}", self.name()?.1);
        }
        if self.take("(") {
            return self.call(at, &name, None);
        }
        resolve::variable(at, &name, self.section)
    }
}
