//! What a call has cost, once it has its response or has ended.

use bytes::Bytes;
use http::StatusCode;
use keygate_expression::{Budget, EvaluationError, Expression, Input, Value};

use crate::debt::LateCost;
use crate::message::{Message, PolicyResponse, Side};
use crate::obstacle::Obstacle;
use crate::services::Services;
use crate::state::CallState;
use crate::stop::Stop;

/// No call costs more, so that sums cannot overflow.
const MAX_AMOUNT: u64 = 1 << 48;

/// How a call has gone so far.
#[derive(Default, Clone, Copy)]
pub struct Progress {
    /// Its request has started on its way to a backend.
    pub is_forwarded: bool,
    /// That of its response, before any `onError` policy. `None` if its caller has left first.
    pub status: Option<StatusCode>,
    pub has_backend_failed: bool,
    /// Those of both bodies, once the call has ended.
    pub bytes: Option<u64>,
}

impl CallState {
    /// A cost or a reserve.
    pub(crate) fn amount(&self, expression: &Expression) -> Result<u64, EvaluationError> {
        let amount = match self.value(expression)? {
            Value::Int(amount) => amount.try_into().ok(),
            Value::Uint(amount) => Some(amount),
            Value::Double(amount) if amount >= 0.0 && amount.fract() == 0.0 => Some(amount as u64),
            _ => None,
        };
        amount
            .map(|own| own.min(MAX_AMOUNT))
            .ok_or(EvaluationError::new("a cost has to be a whole number, 0 or more"))
    }

    fn late_expressions(&self) -> impl Iterator<Item = &Expression> {
        let all = self.debts.0.iter().flat_map(|debt| &debt.late);
        all.filter_map(
            |(late, _)| if let LateCost::Expression(own, _) = late { Some(&**own) } else { None },
        )
    }

    /// Before the outbound policies: a cost reads the headers and the body as the backend has sent them.
    pub async fn keep_backends_response(&mut self, services: &dyn Services) -> Result<(), Stop> {
        if !self.late_expressions().any(Expression::reads_response) {
            return Ok(());
        }
        let reads_body =
            |own: &Expression| own.reads(Input::ResponseBody) || own.reads(Input::ResponseJson);
        if self.late_expressions().any(reads_body)
            && matches!(self.decompressed(Side::Response), Err(Obstacle::Unread))
        {
            self.receive(services).await?;
        }
        let Message { headers, body, has_no_body, .. } = self.message_of(Side::Response);
        let (headers, body, has_no_body) = (headers.clone(), body.clone(), *has_no_body);
        self.backends_response =
            Some(Box::new(Message { headers, body, has_no_body, ..Message::default() }));
        Ok(())
    }

    /// No policy runs after this.
    pub fn begin_settling(&mut self, status: Option<StatusCode>) {
        let none = || Message { body: Some(Bytes::new()), ..Message::default() };
        let message = self.backends_response.take().map_or_else(none, |own| *own);
        let response = PolicyResponse {
            message,
            status: status.unwrap_or_default(),
            ..PolicyResponse::default()
        };
        (self.response, self.error, self.budget) = (Some(response), None, Budget::default());
    }

    /// `None` if the reserve has to stand in for it.
    fn late_amount(&mut self, cost: &Expression) -> Option<u64> {
        let used = self.final_tokens.as_ref().map(|tokens| tokens.total);
        match self.amount(cost) {
            _ if cost.reads_tokens() && used.is_none() => None,
            Ok(amount) => Some(amount),
            // A price list need not know the model of a call that has used none.
            Err(_) if used == Some(0) => Some(0),
            Err(why) => {
                self.cost_failure = Some(why.to_string());
                None
            }
        }
    }

    /// What is still to be paid for the debt at this position. `None` if only the call's end can tell.
    pub fn take_cost(&mut self, debt: usize, progress: Progress) -> Option<u64> {
        let mut total = self.debts.0[debt].known;
        for (late, reserve) in self.debts.0[debt].late.clone() {
            let has_left = progress.status.is_none();
            total = total.max(match late {
                LateCost::Bytes => progress.bytes?,
                _ if late.reads_tokens() && progress.bytes.is_none() => return None,
                _ if has_left && !progress.is_forwarded => 0,
                LateCost::Tokens => self.used_tokens(progress).map_or(reserve, |own| own.total),
                LateCost::Expression(..) if has_left => reserve,
                LateCost::Expression(cost, rank) => {
                    self.is_in_foreign_product = rank == 1 && self.facts.has_foreign_product();
                    self.final_tokens = cost
                        .reads_tokens()
                        .then(|| self.used_tokens(progress))
                        .flatten()
                        .map(Box::new);
                    self.late_amount(&cost).unwrap_or(reserve)
                }
            });
        }
        let debt = &mut self.debts.0[debt];
        let left = total.saturating_sub(debt.paid);
        debt.paid += left;
        Some(left)
    }
}
