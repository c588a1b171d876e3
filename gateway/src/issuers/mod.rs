//! What the gateway fetches from token issuers: their public keys, with which `keygate-jose` checks
//! callers' tokens, and access tokens for backends.

mod access_token;
mod fetch;

pub(crate) use self::access_token::{AccessToken, AccessTokens};
