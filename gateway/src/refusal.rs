//! The gateway's own error responses, in Azure's words where Azure has any.

use std::borrow::Cow;
use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use http::header::{CONTENT_TYPE, RETRY_AFTER, WWW_AUTHENTICATE};
use http::{HeaderMap, HeaderValue, StatusCode};
use keygate_policy::{POLICY_FAILED, PolicyRefusal, TOO_MANY_AT_ONCE, Unit};
use keygate_snapshot::current::ApiEntry;
use keygate_snapshot::request::{NEEDS_PROXY, TRACE_REFUSED};
use keygate_snapshot::{Denial, Name};

#[derive(Debug, Clone)]
pub(crate) enum Refusal {
    /// With the `WWW-Authenticate` value, for a 401.
    Access(Denial, Option<HeaderValue>),
    RateLimit {
        seconds: u64,
    },
    Quota {
        seconds: Option<u64>,
        unit: Unit,
    },
    /// What is left of a quota is held by calls in progress.
    QuotaHeld,
    Policy(Arc<PolicyRefusal>),
    /// An expression failed. The text says which and why, and is never sent to the caller.
    PolicyError(String),
    /// `TRACE` would show the caller the backend's credentials.
    Trace,
    /// The gateway could not get an OAuth 2 token for the backend.
    NoBackendToken,
    Cors,
    CountersUnavailable,
    Malformed,
    ClientLeft,
    UrlTooLong,
    HeadTooLarge,
    SlowHead,
    TooManyConnections,
    ApiBusy,
    MemoryFull,
    NotReady,
    Stale,
    Backend(&'static str),
    /// An HTTP/2 backend ended the stream, with this code.
    BackendReset(h2::Reason),
    BackendTimeout,
    /// The breaker of every backend that could take the call is open.
    BackendOpen {
        seconds: u64,
    },
    UploadTimeout,
    Loop,
    /// Another proxy's question cannot be read. The text is the remedy.
    BadCheck(&'static str),
    /// The call belongs to another Api than the one that the asking proxy's route is for.
    OtherApi(Name),
    /// Only a gateway that forwards the call could do all that it needs. The text says why, and is
    /// never sent to the caller.
    NeedsProxy(String),
}

impl From<Denial> for Refusal {
    fn from(denial: Denial) -> Self {
        Self::Access(denial, None)
    }
}

impl Refusal {
    pub(crate) fn of_key(denial: Denial, scheme: &str, host: &str, api: &ApiEntry) -> Self {
        let challenge = (denial.status() == 401).then(|| {
            let (path, name) = (api.path.as_str(), api.key_names.header.as_str());
            let start = "AzureApiManagementKey realm=\"";
            [start, scheme, "://", host, "/", path, "\",name=\"", name, "\",type=\"header\""]
                .concat()
        });
        Self::Access(denial, challenge.and_then(|challenge| challenge.try_into().ok()))
    }

    /// The status, and the exact reason for logs and metrics.
    fn status_and_reason(&self) -> (u16, &'static str) {
        match self {
            Self::Access(denial, _) => (denial.status(), denial.reason()),
            Self::RateLimit { .. } => (429, "rate_limit"),
            Self::Quota { .. } => (403, "quota"),
            Self::QuotaHeld => (429, "quota_held"),
            Self::Policy(refused) => (refused.status.as_u16(), refused.reason),
            Self::PolicyError(_) => (500, "policy_error"),
            Self::Trace => (405, "trace_refused"),
            Self::NoBackendToken => (502, "backend_token"),
            Self::Cors => (403, "cors"),
            Self::CountersUnavailable => (503, "redis_unavailable"),
            Self::Malformed => (400, "malformed_request"),
            Self::ClientLeft => (499, "client_left"), // As in nginx.
            Self::UrlTooLong => (414, "url_too_long"),
            Self::HeadTooLarge => (431, "headers_too_large"),
            Self::SlowHead => (408, "header_timeout"),
            Self::TooManyConnections => (503, "too_many_connections"),
            Self::ApiBusy => (503, "api_busy"),
            Self::MemoryFull => (503, "memory_full"),
            Self::NotReady => (503, "not_ready"),
            Self::Stale => (503, "stale"),
            Self::Backend(reason) => (502, reason),
            Self::BackendReset(_) => (502, "backend_error"),
            Self::BackendTimeout => (504, "backend_timeout"),
            Self::BackendOpen { .. } => (503, "backend_open"),
            Self::UploadTimeout => (504, "upload_timeout"),
            Self::Loop => (508, "loop"),
            Self::BadCheck(_) => (400, "bad_check"),
            Self::OtherApi(_) => (404, "other_api"),
            Self::NeedsProxy(_) => (500, "needs_proxy"),
        }
    }

    pub(crate) fn status(&self) -> StatusCode {
        StatusCode::from_u16(self.status_and_reason().0).unwrap_or(StatusCode::FORBIDDEN)
    }

    /// Whether the call was admitted, and then got no response from the backend.
    pub(crate) fn is_failure(&self) -> bool {
        matches!(self, Self::Policy(refused) if refused.cause.is_some())
            || matches!(
                self,
                Self::Backend(_)
                    | Self::BackendOpen { .. }
                    | Self::BackendReset(_)
                    | Self::NoBackendToken
                    | Self::BackendTimeout
                    | Self::UploadTimeout
                    | Self::ClientLeft
            )
    }

    /// Whether the refused call counts against the caller's limits. The caller never causes a 503.
    pub(crate) fn is_charged(&self) -> bool {
        self.status() != StatusCode::SERVICE_UNAVAILABLE
            && self.reason() != TOO_MANY_AT_ONCE
            && !matches!(self, Self::NeedsProxy(_))
    }

    pub(crate) fn reason(&self) -> &'static str {
        self.status_and_reason().1
    }

    /// As the caller may know it.
    pub(crate) fn public_reason(&self) -> &'static str {
        match self {
            Self::Access(denial, _) => denial.public_reason(),
            Self::OtherApi(_) => Denial::NoApi.public_reason(),
            _ => self.reason(),
        }
    }

    pub(crate) fn is_invalid_key(&self) -> bool {
        matches!(self, Self::Access(denial, _) if denial.is_invalid_key())
    }

    pub(crate) fn message(&self) -> Cow<'_, str> {
        Cow::Borrowed(match self {
            Self::Access(denial, _) => denial.message(),
            Self::RateLimit { seconds } => {
                return format!("Rate limit is exceeded. Try again in {seconds} seconds.").into();
            }
            Self::Quota { seconds, unit } => {
                let kind = ["call volume", "bandwidth", "token"][*unit as usize];
                let wait =
                    seconds.map(|own| format!(" Quota will be replenished in {}.", time_span(own)));
                return format!("Out of {kind} quota.{}", wait.unwrap_or_default()).into();
            }
            Self::QuotaHeld => {
                "The rest of the quota is held by calls in progress. Try again shortly."
            }
            Self::Policy(refused) => &refused.message,
            Self::PolicyError(_) => POLICY_FAILED,
            Self::Trace => TRACE_REFUSED,
            Self::NoBackendToken => "The gateway could not get a token for the backend",
            Self::Cors => "The origin, method or headers are not allowed",
            Self::Malformed => "The request is not valid",
            Self::ClientLeft => "The request broke off",
            Self::UrlTooLong => "The URL is too long",
            Self::HeadTooLarge => "The request headers are too many or too large",
            Self::SlowHead => "The request headers took too long",
            Self::TooManyConnections => "The gateway has too many connections",
            Self::ApiBusy => "The API has too many calls in progress",
            Self::MemoryFull => "The gateway has too many calls in progress",
            Self::NotReady | Self::Stale | Self::CountersUnavailable => {
                "The gateway cannot decide this call at present"
            }
            Self::Backend(_) | Self::BackendReset(_) => "No valid answer came from the backend",
            Self::BackendTimeout => "The backend did not answer in time",
            Self::BackendOpen { .. } => "The backend is not available at present",
            Self::UploadTimeout => "The request body took too long",
            Self::Loop => "The request has passed through the gateway too often",
            Self::BadCheck(remedy) => remedy,
            Self::OtherApi(_) => Denial::NoApi.message(),
            Self::NeedsProxy(_) => NEEDS_PROXY,
        })
    }

    fn json(&self) -> Vec<u8> {
        let mut json = Vec::with_capacity(192);
        json.extend_from_slice(b"{ \"statusCode\": ");
        json.extend_from_slice(self.status().as_str().as_bytes());
        json.extend_from_slice(b", \"message\": ");
        serde_json::to_writer(&mut json, &self.message()).ok();
        json.extend_from_slice(b" }");
        json
    }

    /// Floods of wrong keys have to be cheap to refuse, so that refusal's body is built only once.
    pub(crate) fn body(&self) -> Bytes {
        static FOR_A_WRONG_KEY: OnceLock<Vec<u8>> = OnceLock::new();
        match self.is_invalid_key() {
            true => Bytes::from_static(FOR_A_WRONG_KEY.get_or_init(|| self.json())),
            false => self.json().into(),
        }
    }

    /// Adds the headers that go with [`body`](Self::body).
    pub(crate) fn describe(self, headers: &mut HeaderMap) {
        headers.insert(CONTENT_TYPE, HeaderValue::from_static("application/json"));
        let (name, value) = match self {
            Self::Access(_, Some(challenge)) => (WWW_AUTHENTICATE, challenge),
            _ if matches!(self, Self::QuotaHeld) || self.reason() == TOO_MANY_AT_ONCE => {
                (RETRY_AFTER, 1.into())
            }
            Self::Policy(refused) => match refused.challenge {
                Some(challenge) => (WWW_AUTHENTICATE, HeaderValue::from_static(challenge)),
                None => return,
            },
            Self::RateLimit { seconds }
            | Self::Quota { seconds: Some(seconds), .. }
            | Self::BackendOpen { seconds } => (RETRY_AFTER, seconds.into()),
            _ => return,
        };
        headers.insert(name, value);
    }

    /// A complete HTTP/1.1 response, for a connection from which nothing has been read.
    pub(crate) fn to_http1_response(&self) -> String {
        let json = String::from_utf8(self.json()).unwrap_or_default();
        format!(
            "HTTP/1.1 {}\r\ncontent-type: application/json\r\ncontent-length: {}\r\n\
             connection: close\r\n\r\n{json}",
            self.status(),
            json.len(),
        )
    }
}

/// As .NET writes a `TimeSpan`.
fn time_span(seconds: u64) -> String {
    let clock = format!("{:02}:{:02}:{:02}", seconds / 3600 % 24, seconds / 60 % 60, seconds % 60);
    match seconds / 86_400 {
        0 => clock,
        days => format!("{days}.{clock}"),
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_wait_has_a_day_part_only_from_24_hours() {
        for (seconds, text) in
            [(7, "00:00:07"), (86_399, "23:59:59"), (86_400, "1.00:00:00"), (444_191, "5.03:23:11")]
        {
            assert_eq!(super::time_span(seconds), text);
        }
    }
}
