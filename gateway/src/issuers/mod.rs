//! What the gateway asks of token issuers: their keys, which `keygate-jose` checks callers' tokens
//! with, and access tokens of its own for backends.

mod access_token;
mod fetch;

pub(crate) use self::access_token::{AccessToken, AccessTokens};
