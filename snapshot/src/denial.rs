use keygate_core::State;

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
