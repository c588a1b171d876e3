//! The syntax tree of a compiled expression.

use std::ops::BitOr;

use smol_str::SmolStr;

use crate::functions::Function;
use crate::operators::Operator;
use crate::pattern::Pattern;
use crate::{Form, Input, Kind, Place, Value};

pub(crate) struct Node {
    pub syntax: Syntax,
    pub kind: Kind,
    pub reads: Reads,
    pub depth: usize,
    /// The byte offset where the node starts in the expression's text.
    pub at: usize,
}

/// A chain such as `a + b + c` is stored as a list, so that a long chain does not make a deep tree.
pub(crate) enum Syntax {
    Literal(Value),
    Input(Input),
    /// A macro's variable, by its index. The outermost macro's variable is 0.
    Local(usize),
    LookUp(Place, Form, Box<Node>),
    Uuid,
    List(Vec<Node>),
    Map(Vec<(Node, Node)>),
    Member {
        of: Box<Node>,
        key: Box<Node>,
        is_optional: bool,
    },
    Has(Box<Node>, SmolStr),
    Not(Box<Node>),
    Negate(Box<Node>),
    /// `||` (true) or `&&` (false). The bool is the value of a term that short-circuits the rest.
    Logic(bool, Vec<Node>),
    Operations(Box<Node>, Vec<(Operator, Node)>),
    /// Conditions with their values, and the value if none holds.
    Conditional(Vec<(Node, Node)>, Box<Node>),
    Function(&'static Function, Vec<Node>),
    Matches(Box<Node>, Pattern),
    Macro(Macro, Box<Node>, Vec<Node>),
    /// An optional, and an argument that is evaluated only if the method needs it.
    OptionalMethod(OptionalMethod, Box<Node>, Box<Node>),
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Macro {
    All,
    Exists,
    ExistsOne,
    Filter,
    Map,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum OptionalMethod {
    Or,
    OrValue,
    /// `optMap`, whose argument reads the optional's value as a local variable.
    Map,
    /// `optFlatMap`, which is like `optMap` but has an argument that gives an optional.
    FlatMap,
}

/// The parts of a call that a node depends on.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Reads(u8);

impl Reads {
    pub(crate) const PATH: Self = Self(1);
    pub(crate) const PARAMS: Self = Self(2);
    pub(crate) const QUERY: Self = Self(4);
    pub(crate) const HEADERS: Self = Self(8);
    pub(crate) const ADDED_HEADERS: Self = Self(16);
    pub(crate) const OTHER: Self = Self(32);
    pub(crate) const RESPONSE: Self = Self(64);
    pub(crate) const TOKENS: Self = Self(128);

    pub(crate) fn any(self, of: Self) -> bool {
        self.0 & of.0 != 0
    }
}

impl BitOr for Reads {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

impl Node {
    pub(crate) fn new(syntax: Syntax, kind: Kind, at: usize) -> Self {
        let children = syntax.children();
        let reads = children.iter().fold(syntax.own_reads(), |reads, child| reads | child.reads);
        let depth = children.iter().map(|child| child.depth + 1).max().unwrap_or(0);
        Self { syntax, kind, reads, depth, at }
    }

    pub(crate) fn literal(value: Value, at: usize) -> Self {
        let kind = value.kind();
        Self::new(Syntax::Literal(value), kind, at)
    }

    pub(crate) fn as_literal(&self) -> Option<&Value> {
        if let Syntax::Literal(value) = &self.syntax { Some(value) } else { None }
    }

    pub(crate) fn as_text(&self) -> Option<&SmolStr> {
        self.as_literal()?.as_text()
    }
}

impl Syntax {
    fn own_reads(&self) -> Reads {
        match self {
            Self::Input(Input::Path | Input::OriginalPath | Input::Rest) => Reads::PATH,
            Self::Input(Input::Params) => Reads::PARAMS,
            Self::Input(Input::Query) | Self::LookUp(Place::Query, ..) => Reads::QUERY,
            Self::LookUp(Place::Header, _, name) => match name.as_text() {
                Some(name) if !crate::is_added_header(name) => Reads::HEADERS,
                _ => Reads::HEADERS | Reads::ADDED_HEADERS,
            },
            Self::Input(Input::Status | Input::ResponseBody | Input::ResponseJson)
            | Self::LookUp(Place::ResponseHeader, ..) => Reads::RESPONSE,
            Self::Input(Input::Tokens(_)) => Reads::TOKENS,
            Self::Input(_) | Self::Uuid => Reads::OTHER,
            _ => Reads::default(),
        }
    }

    pub(crate) fn children(&self) -> Vec<&Node> {
        fn both((first, second): &(Node, Node)) -> [&Node; 2] {
            [first, second]
        }
        match self {
            Self::Literal(_) | Self::Input(_) | Self::Local(_) | Self::Uuid => Vec::new(),
            Self::LookUp(.., only)
            | Self::Has(only, _)
            | Self::Not(only)
            | Self::Negate(only)
            | Self::Matches(only, _) => vec![only],
            Self::List(all) | Self::Logic(_, all) | Self::Function(_, all) => all.iter().collect(),
            Self::Map(entries) => entries.iter().flat_map(both).collect(),
            Self::Member { of, key, .. } => vec![of, key],
            Self::OptionalMethod(_, optional, argument) => vec![optional, argument],
            Self::Operations(first, rest) => rest.iter().map(|r| &r.1).chain([&**first]).collect(),
            Self::Conditional(cases, other) => {
                cases.iter().flat_map(both).chain([&**other]).collect()
            }
            Self::Macro(_, collection, rest) => rest.iter().chain([&**collection]).collect(),
        }
    }
}
