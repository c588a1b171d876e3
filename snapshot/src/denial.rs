use keygate_core::State;

const MISSING_KEY: &str = "Access denied due to missing subscription key. \
    Make sure to include subscription key when making requests to an API.";
const INVALID_KEY: &str = "Access denied due to invalid subscription key. \
    Make sure to provide a valid key for an active subscription.";

/// The exact reason for a refusal: for logs and metrics, never for the client.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Denial {
    BadPath,
    NoApi,
    NoOperation,
    BrokenApi,
    BrokenProduct,
    MissingKey,
    MalformedKey,
    UnknownKey,
    Inactive(State),
    OutOfScope,
}

impl Denial {
    pub fn reason(self) -> &'static str {
        match self {
            Self::BadPath => "bad_path",
            Self::NoApi => "no_api",
            Self::NoOperation => "no_operation",
            Self::BrokenApi => "broken_api",
            Self::BrokenProduct => "broken_product",
            Self::MissingKey => "missing_key",
            Self::MalformedKey => "malformed_key",
            Self::UnknownKey => "unknown_key",
            Self::Inactive(State::Suspended) => "suspended",
            Self::Inactive(State::Rejected) => "rejected",
            Self::Inactive(State::Cancelled) => "cancelled",
            Self::Inactive(State::Expired) => "expired",
            Self::Inactive(State::Submitted | State::Active) => "submitted",
            Self::OutOfScope => "out_of_scope",
        }
    }

    /// Whether the call has a key that does not admit it. The caller is never told why not.
    #[doc(hidden)]
    pub fn is_invalid_key(self) -> bool {
        self.status() == 401 && self != Self::MissingKey
    }

    /// The reason as `onError` policies read it, since they may pass it on to the caller.
    #[doc(hidden)]
    pub fn public_reason(self) -> &'static str {
        if self.is_invalid_key() { "invalid_key" } else { self.reason() }
    }

    /// What the caller is told, in Azure's words where Azure has any.
    #[doc(hidden)]
    pub fn message(self) -> &'static str {
        match self.status() {
            400 => "The request path is not valid",
            401 if self == Self::MissingKey => MISSING_KEY,
            401 => INVALID_KEY,
            404 => "Resource not found",
            _ => "The API is not available",
        }
    }

    pub fn status(self) -> u16 {
        match self {
            Self::BadPath => 400,
            Self::NoApi | Self::NoOperation => 404,
            Self::BrokenApi | Self::BrokenProduct => 503,
            Self::MissingKey
            | Self::MalformedKey
            | Self::UnknownKey
            | Self::Inactive(_)
            | Self::OutOfScope => 401,
        }
    }
}
