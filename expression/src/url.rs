//! An expression that gives a path and query. Its sum is taken apart, so that what a caller
//! supplies can be encoded, and what its author wrote is left as it is.

use smol_str::SmolStr;

use crate::evaluate::Evaluator;
use crate::node::{Node, Reads, Shape};
use crate::operators::Operator;
use crate::{Budget, Environment, EvaluationError, Expression, Input, Kind};

#[derive(Clone)]
pub struct Piece {
    pub text: SmolStr,
    pub origin: Origin,
}

#[derive(Clone, PartialEq, Eq)]
pub enum Origin {
    /// Made of literals alone.
    Author,
    /// Made of those and `request.path`.
    Path,
    /// `request.params.NAME`, by its name.
    Parameter(SmolStr),
    Caller,
}

impl Expression {
    /// Its value, in pieces. It has to be a string.
    pub fn pieces(
        &self,
        call: &dyn Environment,
        budget: &Budget,
    ) -> Result<Vec<Piece>, EvaluationError> {
        let mut pieces = Vec::new();
        add(&self.0, &mut Evaluator::new(call, budget), &mut pieces).map(|()| pieces)
    }

    pub fn is_text(&self) -> bool {
        self.0.kind == Kind::Text
    }

    /// Whether it is one `header()` or `query()`, and nothing else.
    pub fn is_a_look_up(&self) -> bool {
        matches!(self.0.shape, Shape::LookUp(..))
    }

    /// Whether it starts with a function's blend of a path and a caller's value, which cannot be taken apart.
    pub fn starts_with_a_blend(&self) -> bool {
        starts_with_a_blend(&self.0)
    }
}

fn operands(node: &Node) -> Option<impl Iterator<Item = &Node>> {
    let Shape::Operations(first, rest) = &node.shape else { return None };
    let is_a_sum = rest.iter().all(|(operator, _)| *operator == Operator::Add);
    is_a_sum.then(|| [&**first].into_iter().chain(rest.iter().map(|(_, node)| node)))
}

fn starts_with_a_blend(node: &Node) -> bool {
    fn has_a_slash(node: &Node) -> bool {
        node.as_text().is_some_and(|text| text.contains('/'))
            || node.shape.children().into_iter().any(has_a_slash)
    }
    match (operands(node).and_then(|mut all| all.next()), &node.shape) {
        (Some(first), _) => starts_with_a_blend(first),
        (None, Shape::Choice(cases, otherwise)) => {
            cases.iter().map(|(_, value)| value).chain([&**otherwise]).any(starts_with_a_blend)
        }
        (None, _) => {
            origin(node) == Origin::Caller && (node.reads.any(Reads::PATH) || has_a_slash(node))
        }
    }
}

/// The name in `request.params.NAME` or `vars.NAME`.
fn field_of(node: &Node, input: Input) -> Option<&SmolStr> {
    let Shape::Member { of, key, is_optional: false } = &node.shape else { return None };
    key.as_text().filter(|_| matches!(of.shape, Shape::Input(found) if found == input))
}

fn origin(node: &Node) -> Origin {
    match field_of(node, Input::Params) {
        Some(name) => Origin::Parameter(name.clone()),
        None if node.reads == Reads::default() => Origin::Author,
        None if node.reads == Reads::PATH => Origin::Path,
        None => Origin::Caller,
    }
}

fn add(
    node: &Node,
    evaluator: &mut Evaluator,
    pieces: &mut Vec<Piece>,
) -> Result<(), EvaluationError> {
    if let Some(mut operands) = operands(node) {
        return operands.try_for_each(|operand| add(operand, evaluator, pieces));
    }
    if let Shape::Choice(cases, otherwise) = &node.shape {
        return add(evaluator.choose(cases, otherwise)?, evaluator, pieces);
    }
    let text = evaluator.text(node)?;
    match field_of(node, Input::Vars).and_then(|name| evaluator.call.pieces_of(name)) {
        Some(known) => {
            evaluator.budget.spend(2 * known.len()).map(|()| pieces.extend_from_slice(known))?
        }
        None => pieces.push(Piece { text, origin: origin(node) }),
    }
    Ok(())
}
