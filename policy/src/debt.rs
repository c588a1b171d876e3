//! What a call owes a counter whose cost is not simply known: it comes out only at the call's end, or
//! several limits share the counter, and the call pays the largest of their costs.

use std::sync::Arc;

use keygate_expression::Expression;

use crate::charge::{Charge, Cost, Counter};

#[derive(Clone)]
pub(crate) enum LateCost {
    Bytes,
    Tokens,
    /// With the rank of its scope.
    Expression(Arc<Expression>, usize),
}

impl LateCost {
    pub(crate) fn reads_tokens(&self) -> bool {
        matches!(self, Self::Tokens)
            || matches!(self, Self::Expression(own, _) if own.reads_tokens())
    }
}

pub(crate) struct Debt {
    counter: Counter,
    /// The smallest of its limits'.
    allowance: u64,
    /// The largest cost that the request alone tells.
    pub known: u64,
    /// Each with its reserve.
    pub late: Vec<(LateCost, u64)>,
    /// What its charges have used, and what they hold.
    pub paid: u64,
    held: u64,
}

#[derive(Default)]
pub(crate) struct Debts(pub Vec<Debt>);

impl Debts {
    /// `pending` are the charges that have not been counted yet. They get at most one for each counter.
    pub(crate) fn add(
        &mut self,
        pending: &mut Vec<Charge>,
        mut charge: Charge,
        late: Option<&LateCost>,
    ) {
        let at =
            self.0.iter().position(|debt| debt.counter == charge.counter).unwrap_or_else(|| {
                let (counter, allowance) = (charge.counter.clone(), charge.allowance);
                self.0.push(Debt {
                    counter,
                    allowance,
                    known: 0,
                    late: Vec::new(),
                    paid: 0,
                    held: 0,
                });
                self.0.len() - 1
            });
        let debt = &mut self.0[at];
        debt.allowance = debt.allowance.min(charge.allowance);
        match late {
            Some(late) => debt.late.push((late.clone(), charge.cost.amount())),
            None => debt.known = debt.known.max(charge.cost.amount()),
        }
        for replaced in pending.extract_if(.., |own| own.debt == Some(at)) {
            charge.headers = charge.headers.or(replaced.headers);
            match replaced.cost {
                Cost::Known(amount) => debt.paid -= amount,
                Cost::Reserve(amount) => debt.held -= amount,
            }
        }
        let most = debt.late.iter().map(|(_, reserve)| *reserve).fold(debt.known, u64::max);
        let (taken, more) = (debt.paid + debt.held, most.saturating_sub(debt.paid + debt.held));
        // A cost of 0 always fits, so only a reserve can test a smaller allowance against what is taken.
        if debt.late.is_empty() && (more > 0 || taken == 0) {
            (charge.cost, debt.paid) = (Cost::Known(more), debt.paid + more);
        } else {
            (charge.cost, charge.leeway, debt.held) =
                (Cost::Reserve(more), taken, debt.held + more);
        }
        (charge.allowance, charge.debt) = (debt.allowance.saturating_add(charge.leeway), Some(at));
        pending.push(charge);
    }
}
