use std::borrow::Cow;
use std::str::FromStr;

use percent_encoding::percent_decode_str;

use crate::path::without_parameters;

/// An operation's `urlTemplate`, such as `/cities/{id}`, `/reports/{name}.csv` or `/files/*`.
///
/// Matching ignores ASCII case, a final slash, escapes and `;parameters`, as many backends do:
/// otherwise a second spelling of a path would skip the operation's policies.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct Template(Vec<Segment>);

/// In order of precedence, so that sorting templates puts the most specific first.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
enum Segment {
    Literal(Vec<u8>),
    Affixed { longest_first: std::cmp::Reverse<usize>, prefix: Vec<u8>, suffix: Vec<u8> },
    Parameter,
    Rest,
}

impl Template {
    /// Whether `path`, the part after the Api's own, fits.
    pub fn matches(&self, path: &str) -> bool {
        let mut segments =
            path.split('/').map(without_parameters).filter(|s| !matches!(*s, "" | "."));
        for wanted in &self.0 {
            if *wanted == Segment::Rest {
                return true;
            }
            if !segments.next().is_some_and(|segment| wanted.matches(segment)) {
                return false;
            }
        }
        segments.next().is_none()
    }
}

impl Segment {
    fn matches(&self, segment: &str) -> bool {
        let text: Cow<[u8]> = percent_decode_str(segment).into();
        match self {
            Self::Literal(literal) => text.eq_ignore_ascii_case(literal),
            Self::Affixed { prefix, suffix, .. } => {
                text.len() > prefix.len() + suffix.len()
                    && text[..prefix.len()].eq_ignore_ascii_case(prefix)
                    && text[text.len() - suffix.len()..].eq_ignore_ascii_case(suffix)
            }
            Self::Parameter | Self::Rest => true,
        }
    }

    fn parse(text: &str) -> Result<Self, &'static str> {
        let literal = |text: &str| {
            if text.contains(['{', '}', '*']) {
                return Err("write at most one {parameter} in a segment, and * only as the last");
            }
            Ok(percent_decode_str(text).map(|byte| byte.to_ascii_lowercase()).collect::<Vec<_>>())
        };
        if text == "*" || text.starts_with("{*") && text.find('}') == Some(text.len() - 1) {
            return Ok(Self::Rest);
        }
        if matches!(text, "." | "..") {
            return Err("remove the dot segment");
        }
        let Some((prefix, rest)) = text.split_once('{') else {
            return literal(text).map(Self::Literal);
        };
        let (name, suffix) = rest.split_once('}').ok_or("close the { with }")?;
        if literal(name)?.is_empty() {
            return Err("name the parameter, as in {id}");
        }
        let (prefix, suffix) = (literal(prefix)?, literal(suffix)?);
        Ok(match prefix.len() + suffix.len() {
            0 => Self::Parameter,
            length => Self::Affixed { longest_first: std::cmp::Reverse(length), prefix, suffix },
        })
    }
}

impl FromStr for Template {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        if text.contains(['?', '#', ';']) {
            return Err("write a path only: the query and ;parameters are not matched");
        }
        let segments = text.split('/').filter(|segment| !segment.is_empty()).map(Segment::parse);
        let segments = segments.collect::<Result<Vec<_>, _>>()?;
        if segments.iter().rev().skip(1).any(|segment| *segment == Segment::Rest) {
            return Err("write * only as the last segment");
        }
        Ok(Self(segments))
    }
}
