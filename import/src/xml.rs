//! Parses Azure's policy XML, which is seldom well-formed: its C# may be unescaped, or escaped once
//! or twice. So the parser finds the end of `@(...)` and `@{...}` by C#'s brackets and strings.

use crate::csharp::{code_outside_strings, expression_length};

const MAX_BYTES: usize = 4 * 1024 * 1024;
const MAX_DEPTH: usize = 48;

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub(crate) struct Element {
    /// In lower case, like the names of attributes.
    pub name: String,
    pub attributes: Vec<(String, String)>,
    pub children: Vec<Element>,
    pub text: String,
    pub line: usize,
}

impl Element {
    pub(crate) fn attribute(&self, name: &str) -> Option<&str> {
        self.attributes.iter().find(|(found, _)| found == name).map(|(_, value)| value.as_str())
    }

    pub(crate) fn named<'a>(&'a self, name: &'a str) -> impl Iterator<Item = &'a Self> {
        self.children.iter().filter(move |child| child.name == name)
    }

    /// The element's name without its namespace prefix.
    pub(crate) fn local_name(&self) -> &str {
        self.name.rsplit(':').next().unwrap_or_default()
    }
}

/// Returns the root element. The error is a line number and a reason, which never quotes the
/// document.
pub(crate) fn parse(text: &str) -> Result<Element, (usize, &'static str)> {
    if text.len() > MAX_BYTES {
        return Err((1, "it is over 4 MiB"));
    }
    let unescaped = text.trim_start().starts_with("&lt;").then(|| unescape(text));
    let mut reader = Reader { rest: unescaped.as_deref().unwrap_or(text), line: 1 };
    reader.document().map_err(|reason| (reader.line, reason))
}

struct Reader<'a> {
    rest: &'a str,
    line: usize,
}

type ParseResult<T> = Result<T, &'static str>;

impl<'a> Reader<'a> {
    fn document(&mut self) -> ParseResult<Element> {
        while self.skip_comment()? || !self.skip_space().is_empty() {}
        let root = self.element(0)?;
        while self.skip_comment()? || !self.skip_space().is_empty() {}
        self.rest.is_empty().then_some(root).ok_or("something follows the last tag")
    }

    fn take(&mut self, length: usize) -> &'a str {
        let (taken, rest) = self.rest.split_at(length);
        self.line += taken.matches('\n').count();
        self.rest = rest;
        taken
    }

    fn eat(&mut self, start: &str) -> bool {
        self.rest.starts_with(start) && !self.take(start.len()).is_empty()
    }

    fn skip_space(&mut self) -> &'a str {
        self.take(self.rest.len() - self.rest.trim_start().len())
    }

    fn until(&mut self, end: &str, missing: &'static str) -> ParseResult<&'a str> {
        let taken = self.take(self.rest.find(end).ok_or(missing)?);
        self.take(end.len());
        Ok(taken)
    }

    fn skip_comment(&mut self) -> ParseResult<bool> {
        let kinds = [("<!--", "-->"), ("<?", "?>")];
        let Some((_, end)) = kinds.into_iter().find(|(start, _)| self.eat(start)) else {
            return Ok(false);
        };
        self.until(end, "a comment is not closed").map(|_| true)
    }

    fn name(&mut self) -> ParseResult<String> {
        let is_part = |c: char| c.is_alphanumeric() || "-_:.".contains(c);
        let name = self.take(self.rest.find(|c| !is_part(c)).unwrap_or(self.rest.len()));
        (!name.is_empty()).then(|| name.to_lowercase()).ok_or("a name is missing in a tag")
    }

    fn element(&mut self, depth: usize) -> ParseResult<Element> {
        if depth > MAX_DEPTH {
            return Err("it is nested too deeply");
        }
        let line = self.line;
        self.eat("<").then_some(()).ok_or("it is not XML")?;
        let mut element = Element { name: self.name()?, line, ..Element::default() };
        loop {
            self.skip_space();
            if self.eat("/>") {
                return Ok(element);
            }
            if self.eat(">") {
                return self.content(element, depth);
            }
            let (name, value) = self.attribute()?;
            if element.attribute(&name).is_some() || element.attributes.len() == 256 {
                return Err("a tag has an attribute twice, or too many");
            }
            element.attributes.push((name, value));
        }
    }

    fn attribute(&mut self) -> ParseResult<(String, String)> {
        let name = self.name()?;
        self.skip_space();
        self.eat("=").then_some(()).ok_or("an attribute has no value")?;
        self.skip_space();
        let quote = ["\"", "'"].into_iter().find(|quote| self.eat(quote));
        let quote = quote.ok_or("an attribute has no quotes")?;
        let expression = self.expression(quote)?.unwrap_or_default();
        let text = self.until(quote, "an attribute is not closed")?;
        Ok((name, expression + &unescape(text)))
    }

    /// Reads the C# expression that starts here, if there is one. In well-formed XML, `end` would
    /// follow the expression.
    fn expression(&mut self, end: &str) -> ParseResult<Option<String>> {
        if !is_expression(self.rest) {
            return Ok(None);
        }
        self.skip_space();
        let escaped = self.rest[..self.rest.find(end).unwrap_or(self.rest.len())].trim_end();
        let plain = unescape_code(escaped, false);
        if expression_length(&plain) == Some(plain.len()) {
            self.take(escaped.len());
            return Ok(Some(plain));
        }
        let length = expression_length(self.rest).ok_or("an expression is not closed")?;
        Ok(Some(unescape_code(self.take(length), true)))
    }

    fn content(&mut self, mut element: Element, depth: usize) -> ParseResult<Element> {
        loop {
            if element.text.trim_start().is_empty() {
                element.text.extend(self.expression("<")?);
            }
            let text = self.take(self.rest.find('<').ok_or("a tag is not closed")?);
            if element.children.is_empty() || !text.trim().is_empty() {
                element.text.push_str(&unescape(text));
            }
            if self.eat("</") {
                let name = self.name()?;
                self.skip_space();
                let is_closed = name == element.name && self.eat(">");
                return is_closed.then_some(element).ok_or("an end tag does not match");
            } else if self.eat("<![CDATA[") {
                element.text.push_str(self.until("]]>", "CDATA is not closed")?);
            } else if self.skip_comment()? {
            } else if element.name == "set-body" {
                // Markup inside a body is text, and a template's tags need not be balanced.
                element.text.push_str(self.until("</set-body>", "a tag is not closed")?);
                return Ok(element);
            } else {
                element.text.truncate(element.text.trim_end().len());
                element.children.push(self.element(depth + 1)?);
            }
        }
    }
}

pub(crate) fn is_expression(text: &str) -> bool {
    let text = text.trim_start();
    text.starts_with("@(") || text.starts_with("@{")
}

/// Undoes the XML escaping of C#. If the code was not escaped, an `&amp;` in a string stays as it
/// is.
fn unescape_code(code: &str, is_raw: bool) -> String {
    let is_escaped = |code: &str| {
        let outside = code_outside_strings(code);
        outside.match_indices('&').any(|(at, _)| entity(&outside[at..]).is_some())
    };
    let has_bare_ampersand = code.match_indices('&').any(|(at, _)| entity(&code[at..]).is_none());
    if (is_raw || has_bare_ampersand) && !is_escaped(code) {
        return code.into();
    }
    let once = unescape(code);
    if is_escaped(&once) { unescape(&once) } else { once }
}

/// Replaces XML entities. An `&` that starts no entity is kept.
fn unescape(text: &str) -> String {
    let (mut plain, mut rest) = (String::new(), text);
    while let Some(at) = rest.find('&') {
        let (character, length) = entity(&rest[at..]).unwrap_or(('&', 1));
        plain.push_str(&rest[..at]);
        plain.push(character);
        rest = &rest[at + length..];
    }
    plain + rest
}

fn entity(text: &str) -> Option<(char, usize)> {
    let end = text.bytes().take(10).position(|byte| byte == b';')?;
    let character = match &text[1..end] {
        "amp" => '&',
        "lt" => '<',
        "gt" => '>',
        "quot" => '"',
        "apos" => '\'',
        name => {
            let number = name.strip_prefix('#')?;
            let (digits, radix) = number.strip_prefix(['x', 'X']).map_or((number, 10), |n| (n, 16));
            char::from_u32(u32::from_str_radix(digits, radix).ok()?)?
        }
    };
    Some((character, end + 1))
}
