use std::borrow::Cow;
use std::cmp::{Ordering, Reverse};
use std::ops::Range;
use std::str::FromStr;

use memchr::memmem;
use percent_encoding::percent_decode_str;

use crate::path::without_parameters;
use crate::query;

/// An operation's `urlTemplate`, such as `/cities/{id}`, `/tiles/{x},{y}.png`, `/files/*` or
/// `/search?city={city}`. Two templates are equal if they match the same calls.
///
/// Matching ignores ASCII case, a final slash, escapes and `;parameters`, as many backends do:
/// otherwise a second spelling of a path would skip the operation's policies.
#[derive(Debug, Clone, Eq)]
pub struct Template {
    segments: Vec<Segment>,
    /// The query fields that a call must have, in order of name.
    fields: Vec<QueryField>,
    /// The names of the path's parameters in order, and then one name for each query field. A field
    /// with no parameter has an empty name.
    names: Vec<String>,
}

/// A query field that a template requires. The name and the value are in lower case.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
struct QueryField {
    name: Vec<u8>,
    /// `None` accepts any value.
    value: Option<Vec<u8>>,
}

/// The value that a call gives to one of the template's parameters.
#[non_exhaustive]
pub struct Parameter<'a> {
    pub name: &'a str,
    /// Percent-decoded.
    pub value: Cow<'a, [u8]>,
    /// For a final `*`: the matched segments, not decoded.
    pub segments: Option<&'a str>,
}

/// Sorts the most specific template first.
impl Ord for Template {
    fn cmp(&self, other: &Self) -> Ordering {
        let specificity = |of: &Self| {
            (of.fields.len(), of.fields.iter().filter(|field| field.value.is_some()).count())
        };
        (self.segments.cmp(&other.segments))
            .then_with(|| specificity(other).cmp(&specificity(self)))
            .then_with(|| self.fields.cmp(&other.fields))
    }
}

impl PartialOrd for Template {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for Template {
    fn eq(&self, other: &Self) -> bool {
        self.cmp(other).is_eq()
    }
}

/// In order of precedence, so that sorting templates puts the most specific first.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
enum Segment {
    Literal(Vec<u8>),
    /// Literal pieces with a parameter between each pair. The first and the last piece may be empty.
    Mixed {
        longest_first: Reverse<usize>,
        pieces: Vec<Vec<u8>>,
    },
    Parameter,
    Rest,
}

impl Template {
    /// Whether the template matches `path`, which is the part after the Api's own path.
    pub fn matches(&self, path: &str) -> bool {
        let mut segments =
            path.split('/').map(without_parameters).filter(|s| !matches!(*s, "" | "."));
        for wanted in &self.segments {
            if *wanted == Segment::Rest {
                return true;
            }
            if !segments.next().is_some_and(|segment| wanted.matches(segment)) {
                return false;
            }
        }
        segments.next().is_none()
    }

    #[doc(hidden)]
    pub fn has_query(&self) -> bool {
        !self.fields.is_empty()
    }

    /// The query fields' names, decoded and in lower case.
    #[doc(hidden)]
    pub fn fields(&self) -> impl Iterator<Item = &[u8]> {
        self.fields.iter().map(|field| &field.name[..])
    }

    /// The parameters' names. A final `*` with no name of its own is called `*`.
    #[doc(hidden)]
    pub fn parameter_names(&self) -> impl Iterator<Item = &str> {
        self.names.iter().map(String::as_str).filter(|name| !name.is_empty())
    }

    /// The query fields in a template's `text`, in the order and letter case in which they are
    /// written. A field's value is `None` if it is a parameter.
    #[doc(hidden)]
    pub fn written_fields(text: &str) -> impl Iterator<Item = (String, Option<String>)> {
        let pairs = text.split_once('?').unwrap_or_default().1.split('&');
        let owned = |bytes: Cow<[u8]>| String::from_utf8_lossy(&bytes).into_owned();
        pairs.filter(|pair| !pair.is_empty()).map(move |pair| {
            let value = QueryField::parameter(pair).is_none().then(|| query::form_value(pair));
            (owned(query::name(pair)), value.map(owned))
        })
    }

    /// False only if no path matches both templates.
    #[doc(hidden)]
    pub fn may_overlap(&self, other: &Self) -> bool {
        let (mut own, mut theirs) = (self.segments.iter(), other.segments.iter());
        loop {
            match (own.next(), theirs.next()) {
                (None, None) | (Some(Segment::Rest), _) | (_, Some(Segment::Rest)) => return true,
                (None, _) | (_, None) => return false,
                (Some(Segment::Literal(a)), Some(Segment::Literal(b))) if a != b => return false,
                _ => {}
            }
        }
    }

    /// Whether `query`, given as sorted names and values in lower case, has every field that the
    /// template requires.
    #[doc(hidden)]
    pub fn is_met_by(&self, query: &[(Vec<u8>, Vec<u8>)]) -> bool {
        self.fields.iter().all(|QueryField { name, value }| {
            let order = |(found, actual): &(Vec<u8>, Vec<u8>)| {
                found
                    .cmp(name)
                    .then_with(|| value.as_ref().map_or(Ordering::Equal, |v| actual.cmp(v)))
            };
            query.binary_search_by(order).is_ok()
        })
    }

    /// Whether this template has the same path as `other`, and requires something of the query that
    /// `other` does not.
    #[doc(hidden)]
    pub fn is_a_rival_of(&self, other: &Self) -> bool {
        let is_implied = |own: &QueryField| {
            other.fields.iter().any(|f| f.name == own.name && (own.value.is_none() || f == own))
        };
        self.segments == other.segments && !self.fields.iter().all(is_implied)
    }

    /// The parameters' values, for a call whose path [`matches`](Self::matches).
    #[doc(hidden)]
    pub fn parameters<'a>(&'a self, mut path: &'a str, query: &str) -> Vec<Parameter<'a>> {
        let (mut found, mut names) = (Vec::new(), self.names.iter());
        let mut add = |value, segments| {
            let name = names.next().filter(|name| !name.is_empty());
            found.extend(name.map(|name| Parameter { name, value, segments }));
        };
        for wanted in &self.segments {
            if *wanted == Segment::Rest {
                let rest = path.trim_start_matches('/');
                add(percent_decode_str(rest).into(), Some(rest));
                break;
            }
            let mut segment = "";
            while matches!(segment, "" | ".") && !path.is_empty() {
                (segment, path) = path.split_once('/').unwrap_or((path, ""));
                segment = without_parameters(segment);
            }
            let text: Cow<[u8]> = percent_decode_str(segment).into();
            match wanted {
                Segment::Parameter => add(text, None),
                Segment::Mixed { pieces, .. } => {
                    match_pieces(pieces, &text, |range| add(text[range].to_vec().into(), None));
                }
                Segment::Literal(_) | Segment::Rest => {}
            }
        }
        let mut values = vec![Vec::new(); self.fields.len()];
        for pair in query.split('&').filter(|pair| !pair.is_empty()) {
            let name = query::name(pair);
            let order = |field: &QueryField| {
                field.name.iter().copied().cmp(name.iter().map(u8::to_ascii_lowercase))
            };
            if let Ok(at) = self.fields.binary_search_by(order) {
                values[at].push(query::form_value(pair));
            }
        }
        values.iter().for_each(|all| add(all.join(&b',').into(), None));
        found
    }
}

impl Segment {
    fn matches(&self, segment: &str) -> bool {
        let text: Cow<[u8]> = percent_decode_str(segment).into();
        match self {
            Self::Literal(literal) => text.eq_ignore_ascii_case(literal),
            Self::Mixed { pieces, .. } => match_pieces(pieces, &text, drop).is_some(),
            Self::Parameter | Self::Rest => true,
        }
    }

    fn parse(text: &str, names: &mut Vec<String>) -> Result<Self, &'static str> {
        let literal = |text: &str| {
            if text.contains(['{', '}', '*']) {
                return Err(
                    "write braces only around a parameter's name, and * only as the last segment",
                );
            }
            Ok(percent_decode_str(text).map(|byte| byte.to_ascii_lowercase()).collect::<Vec<_>>())
        };
        if text == "*" || text.starts_with("{*") && text.find('}') == Some(text.len() - 1) {
            let name = text.trim_matches(['{', '}', '*']);
            names.push(if name.is_empty() { "*" } else { name }.into());
            return Ok(Self::Rest);
        }
        if matches!(text, "." | "..") {
            return Err("remove the dot segment");
        }
        let mut parts = text.split('{');
        let mut pieces = vec![literal(parts.next().unwrap_or_default())?];
        for part in parts {
            let (name, piece) = part.split_once('}').ok_or("close the { with }")?;
            if literal(name)?.is_empty() {
                return Err("name the parameter, as in {id}");
            }
            if pieces.len() > 1 && pieces.last().is_some_and(Vec::is_empty) {
                return Err("put some text between two parameters, as in {x},{y}");
            }
            names.push(name.into());
            pieces.push(literal(piece)?);
        }
        Ok(match (pieces.len(), pieces.iter().map(Vec::len).sum()) {
            (1, _) => Self::Literal(pieces.concat()),
            (_, 0) => Self::Parameter,
            (_, length) => Self::Mixed { longest_first: Reverse(length), pieces },
        })
    }
}

/// `Some` if `text` contains the pieces in order, with at least one byte for each parameter.
/// Matching each piece at its earliest position never rules out a match, so there is no
/// backtracking. Calls `found` with each parameter's range.
fn match_pieces(
    pieces: &[Vec<u8>],
    text: &[u8],
    mut found: impl FnMut(Range<usize>),
) -> Option<()> {
    let [first, inner @ .., last] = pieces else { return None };
    let (start, rest) = text.split_at_checked(first.len())?;
    let (mut rest, end) = rest.split_at(rest.len().checked_sub(last.len())?);
    if !start.eq_ignore_ascii_case(first) || !end.eq_ignore_ascii_case(last) {
        return None;
    }
    let lower;
    if !inner.is_empty() {
        lower = rest.to_ascii_lowercase();
        rest = &lower;
    }
    let mut at = first.len();
    for piece in inner {
        let length = 1 + memmem::find(rest.get(1..)?, piece)?;
        found(at..at + length);
        (rest, at) = (&rest[length + piece.len()..], at + length + piece.len());
    }
    (!rest.is_empty()).then(|| found(at..at + rest.len()))
}

impl QueryField {
    fn parameter(pair: &str) -> Option<&str> {
        pair.split_once('=')?.1.strip_prefix('{')?.strip_suffix('}')
    }

    /// Also returns the name of the field's parameter, or an empty string if it has none.
    fn parse(pair: &str) -> Result<(Self, String), &'static str> {
        let written = pair.split_once('=').map(|(_, value)| value);
        let parameter = Self::parameter(pair);
        let name = query::name(pair).to_ascii_lowercase();
        let braces = pair.matches(['{', '}']).count();
        if name.is_empty() || parameter == Some("") || braces != parameter.map_or(0, |_| 2) {
            return Err("write each query field as name={parameter}, name=value or name");
        }
        let value = written.filter(|_| parameter.is_none());
        let value = value.map(|_| query::form_value(pair).to_ascii_lowercase());
        Ok((Self { name, value }, parameter.unwrap_or_default().into()))
    }
}

impl FromStr for Template {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let (path, query) = text.split_once('?').unwrap_or((text, ""));
        if text.contains('#') || path.contains(';') {
            return Err("remove the # or the ;parameters, which are not matched");
        }
        let mut names = Vec::new();
        let segments = path.split('/').filter(|segment| !segment.is_empty());
        let segments = segments.map(|segment| Segment::parse(segment, &mut names));
        let segments = segments.collect::<Result<Vec<_>, _>>()?;
        if segments.iter().rev().skip(1).any(|segment| *segment == Segment::Rest) {
            return Err("write * only as the last segment");
        }
        let fields = query.split('&').filter(|pair| !pair.is_empty()).map(QueryField::parse);
        let mut fields = fields.collect::<Result<Vec<_>, _>>()?;
        if fields.len() > 32 {
            return Err("require at most 32 query fields");
        }
        fields.sort();
        if fields.windows(2).any(|pair| pair[0].0.name == pair[1].0.name) {
            return Err("name each query field once");
        }
        let (fields, field_names): (_, Vec<_>) = fields.into_iter().unzip();
        Ok(Self { segments, fields, names: [names, field_names].concat() })
    }
}
