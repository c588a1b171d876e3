//! From words to a tree. `check` makes each node, and refuses those that cannot work.

use crate::lex::{self, Word};
use crate::node::{Node, Shape};
use crate::operators::Operator;
use crate::pattern::Patterns;
use crate::{Flaw, Kind, MAX_DEPTH, Section, Value, check};

type Parsed = Result<Node, Flaw>;

/// The operators that give each other the same precedence, loosest first.
const LEVELS: [&[&str]; 3] =
    [&["==", "!=", "<", "<=", ">", ">=", "in"], &["+", "-"], &["*", "/", "%"]];

struct Parser<'a> {
    /// Last first.
    words: Vec<(usize, Word<'a>)>,
    /// The variables of the macros round this place.
    locals: Vec<&'a str>,
    depth: usize,
    section: Section,
    patterns: &'a mut Patterns,
}

pub(crate) fn parse(text: &str, section: Section, patterns: &mut Patterns) -> Parsed {
    let mut words = lex::words(text)?;
    words.reverse();
    let mut parser = Parser { words, locals: Vec::new(), depth: 0, section, patterns };
    let node = parser.expression()?;
    match parser.next() {
        (_, Word::End) => Ok(node),
        (at, Word::Name("and")) => Err((at, "write && for and".into())),
        (at, Word::Name("or")) => Err((at, "write || for or".into())),
        (at, _) => Err((at, "put an operator before this, or remove it".into())),
    }
}

fn shallow(depth: usize, at: usize) -> Result<(), Flaw> {
    let remedy = || format!("it has more than {MAX_DEPTH} levels; move a part to setVariable");
    if depth <= MAX_DEPTH { Ok(()) } else { Err((at, remedy())) }
}

impl<'a> Parser<'a> {
    fn at(&self) -> usize {
        self.words.last().map_or(0, |(at, _)| *at)
    }

    fn next(&mut self) -> (usize, Word<'a>) {
        let at = self.at();
        self.words.pop_if(|(_, word)| !matches!(word, Word::End)).unwrap_or((at, Word::End))
    }

    fn take(&mut self, sign: &str) -> bool {
        self.words.pop_if(|(_, word)| matches!(word, Word::Sign(s) if *s == sign)).is_some()
    }

    fn expect(&mut self, sign: &str) -> Result<(), Flaw> {
        if self.take(sign) { Ok(()) } else { Err((self.at(), format!("write {sign} here"))) }
    }

    fn name(&mut self) -> Result<(usize, &'a str), Flaw> {
        match self.next() {
            (at, Word::Name(name)) => Ok((at, name)),
            (at, _) => Err((at, "write a name here".into())),
        }
    }

    fn expression(&mut self) -> Parsed {
        self.depth += 1;
        shallow(self.depth, self.at())?;
        let (mut cases, mut last) = (Vec::new(), self.logic(true)?);
        while self.take("?") {
            cases.push((last, self.expression()?));
            self.expect(":")?;
            last = self.logic(true)?;
        }
        self.depth -= 1;
        let node = check::choice(cases, last)?;
        shallow(node.depth, node.at).map(|()| node)
    }

    fn logic(&mut self, is_or: bool) -> Parsed {
        let mut terms = Vec::new();
        while terms.is_empty() || self.take(if is_or { "||" } else { "&&" }) {
            terms.push(if is_or { self.logic(false)? } else { self.operations(0)? });
        }
        check::logic(is_or, terms)
    }

    fn operations(&mut self, level: usize) -> Parsed {
        let Some(signs) = LEVELS.get(level) else { return self.signed() };
        let (first, mut rest) = (self.operations(level + 1)?, Vec::new());
        while let Some(operator) = signs.iter().find(|s| self.take(s)).and_then(|s| Operator::of(s))
        {
            rest.push((operator, self.operations(level + 1)?));
        }
        check::operations(first, rest)
    }

    fn signed(&mut self) -> Parsed {
        let (at, mut signs) = (self.at(), Vec::new());
        while let Some(sign) = ["!", "-"].into_iter().find(|sign| self.take(sign)) {
            signs.push(sign);
            shallow(signs.len(), at)?;
        }
        let is_whole = matches!(self.words.last(), Some((_, Word::Whole(_))));
        let is_negative = signs.pop_if(|sign| is_whole && *sign == "-").is_some();
        let mut node = self.primary(is_negative)?;
        loop {
            shallow(node.depth, node.at)?;
            node = match [".", ".?", "[", "[?"].into_iter().find(|sign| self.take(sign)) {
                Some(sign) => self.member(node, sign)?,
                None => break,
            };
        }
        signs.into_iter().rev().try_fold(node, |node, sign| check::signed(sign == "!", node, at))
    }

    fn member(&mut self, of: Node, sign: &str) -> Parsed {
        let is_optional = sign.ends_with('?');
        if sign.starts_with('[') {
            let key = self.expression()?;
            self.expect("]")?;
            return check::member(of, key, is_optional);
        }
        let (at, name) = self.name()?;
        if is_optional || !self.take("(") {
            return check::member(of, Node::literal(Value::Text(name.into()), at), is_optional);
        }
        if let Some(which) = check::macro_named(name) {
            let (_, variable) = self.name()?;
            self.expect(",")?;
            self.locals.push(variable);
            let rest = self.list(")", Self::expression)?;
            self.locals.pop();
            return check::each(which, of, rest, at);
        }
        self.call(at, name, Some(of))
    }

    fn call(&mut self, at: usize, name: &str, first: Option<Node>) -> Parsed {
        let arguments = first.into_iter().chain(self.list(")", Self::expression)?).collect();
        check::call(at, name, arguments, self.section, self.patterns)
    }

    fn list<T>(
        &mut self,
        end: &str,
        item: fn(&mut Self) -> Result<T, Flaw>,
    ) -> Result<Vec<T>, Flaw> {
        let mut items = Vec::new();
        while !self.take(end) {
            items.push(item(self)?);
            if !self.take(",") {
                return self.expect(end).map(|()| items);
            }
        }
        Ok(items)
    }

    fn primary(&mut self, is_negative: bool) -> Parsed {
        match self.next() {
            (at, Word::Literal(value)) => Ok(Node::literal(value, at)),
            (at, Word::Whole(size)) => {
                let number = i128::from(size) * if is_negative { -1 } else { 1 };
                let number = number.try_into().map_err(|_| (at, "write a smaller int".into()))?;
                Ok(Node::literal(Value::Int(number), at))
            }
            (_, Word::Sign("(")) => {
                let inner = self.expression()?;
                self.expect(")").map(|()| inner)
            }
            (at, Word::Sign("[")) => Ok(check::list(self.list("]", Self::expression)?, at)),
            (at, Word::Sign("{")) => {
                let entries = self.list("}", |parser| {
                    let key = parser.expression()?;
                    parser.expect(":")?;
                    Ok((key, parser.expression()?))
                });
                check::map(entries?, at)
            }
            (at, Word::Name(name)) => self.named(at, name),
            (at, _) => Err((at, "write a value here".into())),
        }
    }

    fn named(&mut self, at: usize, first: &str) -> Parsed {
        if let Some(level) = self.locals.iter().rposition(|local| *local == first) {
            return Ok(Node::new(Shape::Local(level), Kind::Any, at));
        }
        let mut name = first.to_owned();
        if matches!(first, "request" | "response" | "error" | "base64") && self.take(".") {
            name = format!("{first}.{}", self.name()?.1);
        }
        if self.take("(") {
            return self.call(at, &name, None);
        }
        check::variable(at, &name, self.section)
    }
}
