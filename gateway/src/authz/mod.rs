//! The protocols by which other proxies ask whether a call may pass. Nothing here decides: `call`
//! does, between reading a [`Question`] and writing its [`Verdict`].

pub(crate) mod over_grpc;
pub(crate) mod over_http;
mod proto;
mod question;

pub(crate) use self::question::{Expected, Question, Verdict};
