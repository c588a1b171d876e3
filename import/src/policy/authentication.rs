//! `authentication-basic`, `authentication-certificate` and `authentication-managed-identity`.

use std::rc::Rc;

use super::credential::{Credential, Secret, Slot, entry};
use super::step::Action;
use super::translation::{PolicyResult, Translation, policy_error, secret_in_policy};
use crate::csharp::{CallField, Value, Variable, variable_name};
use crate::markers::{SECRET_END, SECRET_START};
use crate::xml::Element;

/// Starts the stand-in for a managed identity's token. No named value's name has a space.
const TOKEN_OF: &str = "token of ";

impl Translation<'_> {
    pub(super) fn authenticate(&mut self, policy: &Element) -> PolicyResult {
        let (credential, mut writes) = (self.authentication(policy)?, Vec::new());
        if let Some(name) = self.constant_attribute(policy, "output-token-variable-name")? {
            let token = format!(
                "{SECRET_START}{TOKEN_OF}{} {}{SECRET_END}",
                credential.secret.title, credential.prefix
            );
            let variable = Variable {
                is_secret: true,
                constant: Some(Rc::new(Value::literal(&token))),
                ..Variable::default()
            };
            writes.push(CallField::Variable(variable_name(&name), variable.clone()));
            self.context.variables.insert(variable_name(&name), variable);
        }
        self.push(Action::SendWith(credential), writes)
    }

    pub(super) fn authentication(&mut self, policy: &Element) -> PolicyResult<Credential> {
        match policy.name.as_str() {
            "authentication-basic" => self.basic(policy),
            "authentication-certificate" => self.certificate(policy),
            _ => {
                self.allow_only(
                    policy,
                    &["resource", "client-id", "output-token-variable-name", "ignore-error"],
                    &[],
                );
                if self.flag(policy, "ignore-error")? == Some(true) {
                    self.note("A call for which the identity gets no token fails with 502, despite `ignore-error`.");
                }
                let client = self.constant_attribute(policy, "client-id")?.unwrap_or_default();
                Credential::identity(&self.required_attribute(policy, "resource")?, &client)
            }
        }
    }

    /// The credential for a header or a query parameter with this secret value.
    pub(super) fn credential(&self, slot: Slot, text: &str) -> PolicyResult<Credential> {
        let Some((scheme, identity)) = text.split_once(&format!("{SECRET_START}{TOKEN_OF}")) else {
            return Ok(Credential::new(slot, text, &self.resources.named_values));
        };
        let is_bearer =
            scheme.eq_ignore_ascii_case("bearer ") && slot.collides_with(&Slot::Identity);
        let identity = identity.strip_suffix(SECRET_END).and_then(|own| own.split_once(' '));
        let (client, resource) = identity.filter(|_| is_bearer).ok_or_else(secret_in_policy)?;
        Credential::identity(resource, client)
    }

    fn basic(&mut self, policy: &Element) -> PolicyResult<Credential> {
        self.allow_only(policy, &["username", "password"], &[]);
        let mut entries = Vec::new();
        for key in ["username", "password"] {
            entries.push(entry(
                key,
                &self.required_attribute(policy, key)?,
                &self.resources.named_values,
            ));
        }
        Ok(Credential {
            slot: Slot::Basic,
            prefix: String::new(),
            secret: Secret { title: String::new(), entries },
        })
    }

    fn certificate(&mut self, policy: &Element) -> PolicyResult<Credential> {
        self.allow_only(policy, &["certificate-id", "thumbprint", "body", "password"], &[]);
        let id = self
            .constant_attribute(policy, "certificate-id")?
            .or(self.constant_attribute(policy, "thumbprint")?);
        let remedy =
            "Put it in a Secret, and name that in `backend.credentials.clientCertificate`.";
        let id =
            id.ok_or_else(|| policy_error(policy, "has its certificate in the policy", remedy))?;
        Ok(Credential::certificate(&id.replace([SECRET_START, SECRET_END], "")))
    }
}
