//! `authentication-basic` and `authentication-certificate`.

use super::credential::{Credential, Secret, Slot, entry};
use super::step::Action;
use super::translation::{PolicyResult, Translation, policy_error};
use crate::markers::{SECRET_END, SECRET_START};
use crate::xml::Element;

impl Translation<'_> {
    pub(super) fn authentication_basic(&mut self, policy: &Element) -> PolicyResult {
        self.allow_only(policy, &["username", "password"], &[])?;
        let mut entries = Vec::new();
        for key in ["username", "password"] {
            entries.push(entry(
                key,
                &self.required_attribute(policy, key)?,
                &self.resources.named_values,
            ));
        }
        let secret = Secret { title: String::new(), entries };
        self.push(
            Action::SendWith(Credential { slot: Slot::Basic, prefix: String::new(), secret }),
            Vec::new(),
        )
    }

    pub(super) fn authentication_certificate(&mut self, policy: &Element) -> PolicyResult {
        let id = self
            .constant_attribute(policy, "certificate-id")?
            .or(self.constant_attribute(policy, "thumbprint")?);
        let id = id.ok_or_else(|| {
            policy_error(
                policy,
                "has its certificate in the policy",
                "Put it in a Secret, and name that in `backend.credentials.clientCertificate`.",
            )
        })?;
        self.push(
            Action::SendWith(Credential::certificate(&id.replace([SECRET_START, SECRET_END], ""))),
            Vec::new(),
        )
    }
}
