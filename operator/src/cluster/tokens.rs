//! Asks the API server for ServiceAccounts' tokens, for `oauth2.federated`.

use std::time::Duration;

use jiff::Timestamp;
use k8s_openapi::api::authentication::v1::{TokenRequest, TokenReview, TokenReviewSpec};
use k8s_openapi::api::core::v1::ServiceAccount;
use keygate_snapshot::request::SecretBytes;
use kube::{Api, Client};
use serde_json::json;
use tokio::task::JoinSet;

use super::api_server::{call, post_params};
use crate::planner::{CallError, Planner, Token, TokenError, TokenId};

const LIFETIME_SECONDS: i64 = 3600;
const IN_FLIGHT: usize = 8;
/// How long a new leader waits for its first tokens. Without them it would close their Apis.
const FIRST_WAIT: Duration = Duration::from_secs(2);

pub(super) type TokenOutcome = (TokenId, Result<Token, TokenError>);

pub(super) struct TokenRequests {
    client: Client,
    pub running: JoinSet<TokenOutcome>,
}

impl TokenRequests {
    /// Returns once `planner` has the tokens that its Apis need, or they are slow to come.
    pub(super) async fn fetch_first(client: Client, planner: &mut Planner) -> Self {
        let mut requests = Self { client, running: JoinSet::new() };
        let fetching = async {
            requests.start_due(planner);
            while let Some(Ok((id, outcome))) = requests.running.join_next().await {
                planner.observe_token(&id, outcome, Timestamp::now());
                requests.start_due(planner);
            }
        };
        tokio::time::timeout(FIRST_WAIT, fetching).await.ok();
        requests
    }

    pub(super) fn start_due(&mut self, planner: &mut Planner) {
        while self.running.len() < IN_FLIGHT
            && let Some(id) = planner.next_token_request(Timestamp::now())
        {
            let client = self.client.clone();
            self.running.spawn(async move {
                let outcome = request(client, &id).await;
                if let Err(TokenError::Unavailable(error)) = &outcome {
                    tracing::warn!(error, "cannot get a token for ServiceAccount {}", id.account);
                }
                (id, outcome)
            });
        }
    }
}

impl From<CallError> for TokenError {
    fn from(error: CallError) -> Self {
        Self::Unavailable(error.to_string())
    }
}

async fn request(
    client: Client,
    TokenId { account, uid, audience }: &TokenId,
) -> Result<Token, TokenError> {
    let unavailable = |why: &str| TokenError::Unavailable(why.into());
    let accounts = Api::<ServiceAccount>::namespaced(client.clone(), account.namespace());
    let spec = json!({"audiences": [audience], "expirationSeconds": LIFETIME_SECONDS});
    let request = serde_json::from_value(json!({"metadata": {"uid": uid}, "spec": spec}));
    let request: TokenRequest = request.map_err(|_| unavailable("the request is not valid"))?;
    let issued =
        call(accounts.create_token_request(account.name(), &post_params(), &request)).await?;
    let issued = issued.status.ok_or_else(|| unavailable("the API server has sent none"))?;

    // With no audience, a review goes by the API server's own. The first shows that a refusal in
    // the second is for the audience alone.
    let is_accepted = async |audiences| {
        let spec = TokenReviewSpec { audiences, token: Some(issued.token.clone()) };
        let review = TokenReview { spec, ..TokenReview::default() };
        let review = call(Api::all(client.clone()).create(&post_params(), &review)).await;
        let secret = k8s_openapi::ByteString(issued.token.clone().into());
        let status = review.map_err(|error| error.redacted([&secret].into_iter()))?.status;
        Ok::<_, CallError>(status.and_then(|status| status.authenticated) == Some(true))
    };
    if !is_accepted(Some(vec![audience.clone()])).await? {
        return Err(unavailable("the API server does not recognise its own token yet"));
    }
    if is_accepted(None).await? {
        return Err(TokenError::AcceptedByApiServer);
    }
    Ok(Token {
        value: SecretBytes::new(issued.token.as_bytes()),
        expires: issued.expiration_timestamp.0,
    })
}
