//! The limits that HTTP/1.1 and HTTP/2 connections to backends have in common.

use std::time::Duration;

/// No connection takes calls for much longer than this, so that a host name's new addresses come
/// into use.
pub(super) const MAX_CONNECTION_AGE: Duration = Duration::from_secs(30);
/// The limits on a response's head.
pub(super) const MAX_HEAD_BYTES: usize = 256 * 1024;
pub(super) const MAX_HEADERS: usize = 1000;
/// How long a request's body may still be sent after its response has ended.
pub(super) const REQUEST_BODY_GRACE: Duration = Duration::from_secs(30);
