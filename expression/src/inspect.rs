//! What an expression reads, found without evaluating the expression.

use crate::node::{Node, Syntax};
use crate::operators::Operator;
use crate::{Expression, Input, Kind};

/// A place where an expression names a field of a map, such as `vars.tier`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct FieldRead<'a> {
    pub name: &'a str,
    /// False for `has(vars.tier)`, `vars.?tier` and `"tier" in vars`, which allow a missing field.
    pub is_required: bool,
}

impl Expression {
    /// The type of its value, as far as that is known before a call.
    pub fn kind(&self) -> Kind {
        self.0.kind
    }

    /// The lowest feature level of a gateway that can compile it.
    pub fn level(&self) -> u32 {
        if nodes(&self.0).any(crate::level::is_new) { 2 } else { 1 }
    }

    pub fn reads(&self, input: Input) -> bool {
        nodes(&self.0).any(|node| is_input(node, input))
    }

    /// The fields of `map` that the expression names literally.
    pub fn fields_read(&self, map: Input) -> impl Iterator<Item = FieldRead<'_>> {
        nodes(&self.0).filter_map(move |node| {
            let (of, name, is_required) = match &node.syntax {
                Syntax::Member { of, key, is_optional } => (&**of, key.as_text()?, !is_optional),
                Syntax::Has(of, name) => (&**of, name, false),
                Syntax::Operations(key, rest) => match rest.first()? {
                    (Operator::In, of) => (of, key.as_text()?, false),
                    _ => return None,
                },
                _ => return None,
            };
            is_input(of, map).then_some(FieldRead { name, is_required })
        })
    }

    /// Each `a` and `b` that the expression reads as `MAP.a.b`.
    pub fn inner_fields_read(&self, map: Input) -> impl Iterator<Item = (&str, &str)> {
        fn member(node: &Node) -> Option<(&Node, &str)> {
            let Syntax::Member { of, key, .. } = &node.syntax else { return None };
            Some((of, key.as_text()?))
        }
        nodes(&self.0).filter_map(move |node| {
            let (outer, inner) = member(node)?;
            member(outer).filter(|(of, _)| is_input(of, map)).map(|(_, name)| (name, inner))
        })
    }
}

fn is_input(node: &Node, input: Input) -> bool {
    matches!(node.syntax, Syntax::Input(found) if found == input)
}

fn nodes(root: &Node) -> impl Iterator<Item = &Node> {
    let mut unvisited = vec![root];
    std::iter::from_fn(move || {
        let node = unvisited.pop()?;
        unvisited.extend(node.syntax.children().into_iter().rev());
        Some(node)
    })
}
