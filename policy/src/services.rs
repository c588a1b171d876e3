//! All that a policy can ask of the world outside its call.

use bytes::Bytes;
use keygate_body::{BodyError, Buffer};

use crate::call_out::{CallOut, CallOutResult};
use crate::charge::{Charge, Counter};
use crate::stop::Stop;
use crate::token::{KeySource, Verification};

pub type Wait<'a, T> = futures::future::LocalBoxFuture<'a, T>;

pub enum ReadError {
    Body(BodyError),
    /// See [`Stop::Interrupted`].
    Interrupted,
}

/// The gateway implements this over the network, and `keygate explain` as a dry run.
pub trait Services {
    /// Counts the call against `charges`, or stops it if one of those limits is used up. A step calls
    /// this before it goes to the network, so that a caller who is past a limit costs nothing more.
    /// If a later limit refuses the call, these charges are refunded.
    fn hold_limits(&self, charges: Vec<Charge>) -> Wait<'_, Result<(), Stop>>;

    /// Counts the call among those in progress until it ends, unless there are `most` already.
    fn enter(&self, counter: Counter, most: u32) -> bool;

    /// Checks a token's signature with the keys at hand. `None` if keys have to be fetched first.
    fn verify_token(&self, source: &KeySource, token: &str) -> Option<Verification>;

    fn fetch_keys_and_verify_token<'a>(
        &'a self,
        source: &'a KeySource,
        token: &'a str,
    ) -> Wait<'a, Verification>;

    fn call_out(&self, request: CallOut) -> Wait<'_, CallOutResult>;

    /// Nothing waits for the response. The request is dropped if too many are on their way.
    fn call_out_in_background(&self, request: CallOut);

    /// Reads all of the request's body in `inbound`, and of the response's in `outbound`.
    fn read_body(&self, into: Buffer) -> Wait<'_, Result<Bytes, ReadError>>;

    /// Whether a value passes `test`. `id` is from [`PolicySecret::id`](crate::PolicySecret::id). `None` if
    /// the value is not at hand.
    fn test_secret(&self, id: &str, test: &dyn Fn(&[u8]) -> bool) -> Option<bool>;
}
