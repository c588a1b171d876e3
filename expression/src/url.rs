//! Expressions that build a path and query. A concatenation is evaluated operand by operand, so
//! that a policy can percent-encode the caller's text and leave the author's text as written.

use smol_str::SmolStr;

use crate::evaluate::Evaluator;
use crate::node::{Node, Reads, Syntax};
use crate::operators::Operator;
use crate::{Budget, Environment, EvaluationError, Expression, Input, Kind, Origin, Piece};

impl Expression {
    /// Evaluates the expression to pieces. A result that is not a string is an error.
    pub fn pieces(
        &self,
        call: &dyn Environment,
        budget: &Budget,
    ) -> Result<Vec<Piece>, EvaluationError> {
        let mut pieces = Vec::new();
        push_pieces(&self.0, &mut Evaluator::new(call, budget), &mut pieces).map(|()| pieces)
    }

    pub fn is_text(&self) -> bool {
        self.0.kind == Kind::Text
    }

    /// Whether the whole expression is one look-up, such as `header()` or `query()`.
    pub fn is_a_look_up(&self) -> bool {
        matches!(self.0.syntax, Syntax::LookUp(..))
    }

    /// Whether the first piece mixes a path with a caller's value, as in
    /// `request.path.replace("a", header("B"))`. The caller's part of such a piece cannot be
    /// encoded separately.
    pub fn starts_with_a_blend(&self) -> bool {
        starts_with_mixed_origins(&self.0)
    }
}

/// The operands of `a + b + c`.
fn operands(node: &Node) -> Option<impl Iterator<Item = &Node>> {
    let Syntax::Operations(first, rest) = &node.syntax else { return None };
    let is_concatenation = rest.iter().all(|(operator, _)| *operator == Operator::Add);
    is_concatenation.then(|| [&**first].into_iter().chain(rest.iter().map(|(_, node)| node)))
}

fn starts_with_mixed_origins(node: &Node) -> bool {
    fn has_a_slash(node: &Node) -> bool {
        node.as_text().is_some_and(|text| text.contains('/'))
            || node.syntax.children().into_iter().any(has_a_slash)
    }
    match (operands(node).and_then(|mut all| all.next()), &node.syntax) {
        (Some(first), _) => starts_with_mixed_origins(first),
        (None, Syntax::Conditional(cases, otherwise)) => cases
            .iter()
            .map(|(_, value)| value)
            .chain([&**otherwise])
            .any(starts_with_mixed_origins),
        (None, _) => {
            origin(node) == Origin::Caller && (node.reads.any(Reads::PATH) || has_a_slash(node))
        }
    }
}

/// The name in `request.params.NAME` or `vars.NAME`.
fn field_of(node: &Node, input: Input) -> Option<&SmolStr> {
    let Syntax::Member { of, key, is_optional: false } = &node.syntax else { return None };
    key.as_text().filter(|_| matches!(of.syntax, Syntax::Input(found) if found == input))
}

fn origin(node: &Node) -> Origin {
    match field_of(node, Input::Params) {
        Some(name) => Origin::Parameter(name.clone()),
        None if matches!(node.syntax, Syntax::Input(Input::Query)) => Origin::Query,
        None if node.reads == Reads::default() => Origin::Author,
        None if node.reads == Reads::PATH => Origin::Path,
        None => Origin::Caller,
    }
}

fn push_pieces(
    node: &Node,
    evaluator: &mut Evaluator,
    pieces: &mut Vec<Piece>,
) -> Result<(), EvaluationError> {
    if let Some(mut operands) = operands(node) {
        return operands.try_for_each(|operand| push_pieces(operand, evaluator, pieces));
    }
    if let Syntax::Conditional(cases, otherwise) = &node.syntax {
        return push_pieces(evaluator.choose(cases, otherwise)?, evaluator, pieces);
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
