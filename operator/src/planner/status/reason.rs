use std::fmt::{self, Display};

/// The reason in a `Ready` condition. These names are part of the API.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(in crate::planner) enum Reason {
    Enforced,
    Active,
    Suspended,
    SuspendedByPublisher,
    Rejected,
    Cancelled,
    Expired,
    Deleting,

    Propagating,
    NoGateway,
    PublishFailed,

    ProductNotFound,
    ApiNotFound,
    ApiNotServed,
    AwaitingApproval,
    KeySourceNotFound,
    CredentialNotFound,
    SecretUnavailable,
    NamespaceUnreadable,
    GatewayTooOld,

    InvalidSpec,
    TooLarge,
    NotAllowed,
    RouteConflict,
    OpenProductConflict,
    LimitReached,
    KeyConflict,
    SecretConflict,
    SecretRefused,
    InvalidKeySource,
    SuppliedKey,
    CredentialNotLabelled,
    InvalidCredential,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(in crate::planner) enum ReadinessClass {
    Ready,
    /// The change is on its way to the gateways.
    InTransit,
    /// The object proceeds by itself once another object arrives, or an old gateway goes.
    Waiting,
    /// A person has to act.
    Stalled,
}

impl Reason {
    pub(in crate::planner) fn class(self) -> ReadinessClass {
        use Reason::*;
        match self {
            Enforced | Active | Suspended | SuspendedByPublisher | Rejected | Cancelled
            | Expired | Deleting => ReadinessClass::Ready,
            Propagating | NoGateway | PublishFailed => ReadinessClass::InTransit,
            ProductNotFound | ApiNotFound | ApiNotServed | AwaitingApproval | KeySourceNotFound
            | CredentialNotFound | SecretUnavailable | NamespaceUnreadable | GatewayTooOld => {
                ReadinessClass::Waiting
            }
            InvalidSpec
            | TooLarge
            | NotAllowed
            | RouteConflict
            | OpenProductConflict
            | LimitReached
            | KeyConflict
            | SecretConflict
            | SecretRefused
            | InvalidKeySource
            | SuppliedKey
            | CredentialNotLabelled
            | InvalidCredential => ReadinessClass::Stalled,
        }
    }

    pub(in crate::planner) fn because(self, message: impl Display) -> Readiness {
        // An Event's message holds 1 KiB.
        let mut message = message.to_string();
        message.truncate(message.floor_char_boundary(1024));
        Readiness { reason: self, message }
    }
}

impl Display for Reason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Debug::fmt(self, f)
    }
}

/// The reason and message for an object's `Ready` condition.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(in crate::planner) struct Readiness {
    pub reason: Reason,
    pub message: String,
}

impl Readiness {
    pub(in crate::planner) fn is(&self, class: ReadinessClass) -> bool {
        self.reason.class() == class
    }
}
