//! ServiceAccounts among the manifests. With no API server to issue their tokens, one is given.

use std::collections::BTreeMap;

use jiff::Timestamp;
use keygate_snapshot::Name;
use keygate_snapshot::request::SecretBytes;

use crate::planner::{Change, Planner, ServiceAccount, Token, TokenError};

const NO_TOKEN: &str =
    "save the output of kubectl create token, and give dev that file as --federated-token-file";

#[derive(Default)]
pub(super) struct Accounts {
    /// Whether each has the credential label.
    known: BTreeMap<Name, bool>,
    token: Option<SecretBytes>,
    /// Counts the tokens that have been given. Each makes the accounts new, so that they ask again.
    version: u64,
}

impl Accounts {
    pub(super) fn set_token(&mut self, token: SecretBytes) {
        self.version += u64::from(self.token.replace(token.clone()) != Some(token));
    }

    pub(super) fn apply(
        &mut self,
        found: BTreeMap<Name, bool>,
        planner: &mut Planner,
        now: Timestamp,
    ) {
        let before = std::mem::replace(&mut self.known, found);
        for name in before.keys().chain(self.known.keys()) {
            let uid = format!("{}-{}", name.name(), self.version);
            let account =
                self.known.get(name).map(|&is_labelled| ServiceAccount { uid, is_labelled });
            planner.observe(Change::ServiceAccount(name.clone(), account));
        }
        while let Some(id) = planner.next_token_request(now) {
            let token = self.token.clone().map(|value| Token { value, expires: Timestamp::MAX });
            planner.observe_token(&id, token.ok_or(TokenError::Unavailable(NO_TOKEN.into())), now);
        }
    }
}
