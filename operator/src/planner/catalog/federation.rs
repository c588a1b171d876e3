//! ServiceAccounts' tokens for `oauth2.federated`: which may be had, and when each is renewed.

use std::collections::{BTreeMap, HashMap};
use std::time::Duration;

use jiff::Timestamp;
use keygate_snapshot::Name;
use keygate_snapshot::current::{ApiEntry, Federated};
use keygate_snapshot::request::{CREDENTIAL_LABEL, SecretBytes};

use crate::planner::status::reason::Reason;

const RETRY: Duration = Duration::from_secs(5);

pub(super) const API_SERVERS_AUDIENCE: &str = "the API server accepts tokens with this audience, so \
    whoever got one could act as the ServiceAccount; use one that only the token endpoint accepts";

#[derive(PartialEq)]
pub(crate) struct ServiceAccount {
    pub uid: String,
    pub is_labelled: bool,
}

/// One token to keep at hand. Apis that name the same ServiceAccount and audience share it.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct TokenId {
    pub account: Name,
    pub uid: String,
    pub audience: String,
}

pub(crate) struct Token {
    pub value: SecretBytes,
    pub expires: Timestamp,
}

pub(crate) enum TokenError {
    AcceptedByApiServer,
    /// Why, in words that may go in a status.
    Unavailable(String),
}

#[derive(Default)]
struct TokenState {
    /// With its version in an Api's `secrets`.
    held: Option<(String, Token)>,
    error: Option<TokenError>,
    renew_at: Timestamp,
    is_requested: bool,
}

#[derive(Default)]
pub(in crate::planner) struct Federation {
    accounts: HashMap<Name, ServiceAccount>,
    tokens: BTreeMap<TokenId, TokenState>,
    /// Whether `tokens` has just those that the Apis name.
    pub is_current: bool,
}

impl Federation {
    /// Returns whether anything has changed.
    pub(super) fn observe_account(&mut self, name: Name, account: Option<ServiceAccount>) -> bool {
        let has_changed = self.accounts.get(&name) != account.as_ref();
        match account {
            Some(account) => self.accounts.insert(name, account),
            None => self.accounts.remove(&name),
        };
        self.is_current &= !has_changed;
        has_changed
    }

    pub(super) fn want<'a>(&mut self, apis: impl Iterator<Item = &'a ApiEntry>) {
        let mut known = std::mem::take(&mut self.tokens);
        for api in apis {
            for to in api.destinations() {
                if let Some(Ok(id)) =
                    to.backend.credentials.federated().map(|f| self.id(&api.name, f))
                {
                    let state = known.remove(&id).unwrap_or_default();
                    self.tokens.entry(id).or_insert(state);
                }
            }
        }
        self.is_current = true;
    }

    /// Drops the tokens that have expired. Returns whether there were any.
    pub(super) fn expire(&mut self, now: Timestamp) -> bool {
        let held = self.tokens.values_mut().map(|state| &mut state.held);
        held.filter_map(|held| held.take_if(|(_, token)| token.expires <= now)).count() > 0
    }

    /// The token that has been due for longest. It counts as requested from now on.
    pub(super) fn next_due(&mut self, now: Timestamp) -> Option<TokenId> {
        let due =
            self.tokens.iter_mut().filter(|(_, own)| !own.is_requested && own.renew_at <= now);
        let (id, state) = due.min_by_key(|(_, own)| own.renew_at)?;
        state.is_requested = true;
        Some(id.clone())
    }

    /// A token is renewed after `renewal`, or halfway through its life if that is sooner.
    pub(super) fn finish(
        &mut self,
        id: &TokenId,
        outcome: Result<Token, TokenError>,
        (now, renewal): (Timestamp, Duration),
    ) {
        let Some(state) = self.tokens.get_mut(id) else { return };
        state.is_requested = false;
        match outcome {
            Ok(token) => {
                let life =
                    Duration::try_from(token.expires.duration_since(now)).unwrap_or_default();
                state.renew_at = now + renewal.min((life / 2).max(RETRY));
                let version = format!("{}/{}", id.uid, now.as_nanosecond());
                (state.held, state.error) = (Some((version, token)), None);
            }
            Err(error) => {
                state.held.take_if(|_| matches!(error, TokenError::AcceptedByApiServer));
                (state.error, state.renew_at) = (Some(error), now + RETRY);
            }
        }
    }

    fn id(&self, api: &Name, federated: &Federated) -> Result<TokenId, Refused> {
        let (name, namespace) = (&federated.service_account_name, api.namespace());
        let (account, label) = (api.sibling(name), format!("the label {CREDENTIAL_LABEL}=true"));
        let (reason, why) = match self.accounts.get(&account) {
            Some(ServiceAccount { uid, is_labelled: true }) => {
                return Ok(TokenId {
                    account,
                    uid: uid.clone(),
                    audience: federated.audience.clone(),
                });
            }
            Some(_) => (Reason::CredentialNotLabelled, format!("lacks {label}; add it")),
            None => (
                Reason::CredentialNotFound,
                format!(
                    "does not exist in the Api's namespace, {namespace}; create it there, with {label}"
                ),
            ),
        };
        Err((reason, "serviceAccountName", format!("ServiceAccount {name} {why}")))
    }

    /// The token's version and value.
    pub(super) fn token(
        &self,
        api: &Name,
        federated: &Federated,
    ) -> Result<(&str, &SecretBytes), Refused> {
        let state = self.tokens.get(&self.id(api, federated)?);
        if let Some((version, token)) = state.and_then(|state| state.held.as_ref()) {
            return Ok((version, &token.value));
        }
        let why = match state.and_then(|state| state.error.as_ref()) {
            Some(TokenError::AcceptedByApiServer) => {
                return Err((Reason::NotAllowed, "audience", API_SERVERS_AUDIENCE.into()));
            }
            Some(TokenError::Unavailable(why)) => why,
            None => "the operator has asked for one",
        };
        let name = &federated.service_account_name;
        let why = format!("ServiceAccount {name} has no token: {why}");
        Err((Reason::SecretUnavailable, "serviceAccountName", why))
    }
}

/// The reason, the field under `federated`, and what is wrong with it.
type Refused = (Reason, &'static str, String);
