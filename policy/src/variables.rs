//! What policies leave for later policies: `vars`, `jwt` and `clientCertificate`.

use std::cell::OnceCell;
use std::sync::Arc;

use keygate_body::Hold;
use keygate_expression::{Budget, EvaluationError, Piece, Value};
use smol_str::SmolStr;

use crate::certificate::CertificateFields;
use crate::token::VerifiedToken;

#[derive(Default)]
pub(crate) struct CallVariables {
    values: Option<Arc<Vec<(Value, Value)>>>,
    /// The pieces that text variables were joined from, so that `rewriteUri` can encode only the caller's.
    pieces: Vec<(SmolStr, Vec<Piece>)>,
    /// The memory of large values.
    holds: Vec<Hold>,
    /// The last valid token, and its claims as a value once an expression has read them.
    token: Option<(Arc<VerifiedToken>, OnceCell<Value>)>,
    /// The caller's, once a policy has found it good.
    certificate: Option<Arc<CertificateFields>>,
}

impl CallVariables {
    pub(crate) fn set_token(&mut self, token: Arc<VerifiedToken>) {
        self.token = Some((token, OnceCell::new()));
    }

    pub(crate) fn claims(&self, budget: &Budget) -> Result<Value, EvaluationError> {
        let Some((token, known)) = &self.token else { return Ok(Value::Map(Arc::default())) };
        if let Some(known) = known.get() {
            return Ok(known.clone());
        }
        Value::from_json(&token.claims, budget).map(|claims| known.get_or_init(|| claims).clone())
    }

    pub(crate) fn set_certificate(&mut self, certificate: Arc<CertificateFields>) {
        self.certificate = Some(certificate);
    }

    pub(crate) fn certificate(&self, budget: &Budget) -> Result<Value, EvaluationError> {
        self.certificate.as_ref().map_or(Ok(Value::Map(Arc::default())), |own| own.to_value(budget))
    }

    pub(crate) fn all(&self) -> Value {
        Value::Map(self.values.clone().unwrap_or_default())
    }

    pub(crate) fn pieces_of(&self, variable: &str) -> Option<&[Piece]> {
        self.pieces.iter().find(|(name, _)| name == variable).map(|(_, pieces)| &pieces[..])
    }

    pub(crate) fn set(
        &mut self,
        name: &SmolStr,
        value: Value,
        pieces: Option<Vec<Piece>>,
        hold: Option<Hold>,
        budget: &Budget,
    ) -> Result<(), EvaluationError> {
        let values = Arc::make_mut(self.values.get_or_insert_default());
        budget.spend(values.len())?;
        values.retain(|(known, _)| !matches!(known, Value::Text(known) if known == name));
        self.pieces.retain(|(known, _)| known != name);
        values.push((Value::Text(name.clone()), value));
        self.pieces.extend(pieces.map(|pieces| (name.clone(), pieces)));
        self.holds.extend(hold);
        Ok(())
    }
}
