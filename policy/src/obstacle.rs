//! Why a policy cannot have a body, and how that ends the call.

use http::StatusCode;
use keygate_body::BodyError;

use crate::message::Side;
use crate::stop::{PolicyRefusal, Stop};

pub(crate) const UNUSABLE_RESPONSE: &str = "backend_body";

pub(crate) enum Obstacle {
    Unread,
    /// The publisher's mistake, in words for the log.
    Misuse(&'static str),
    Body(BodyError),
}

impl Obstacle {
    pub(crate) const TUNNEL: Self =
        Self::Misuse("gRPC and WebSocket messages cannot be read or changed");

    pub(crate) fn into_stop(self, side: Side) -> Stop {
        use BodyError::{NoMemory, NotText, TooLarge, UnknownCoding};
        let refuse =
            |status, reason, message: &str| PolicyRefusal::new(status, reason, message).into();
        let (status, reason, error) = match (self, side) {
            (Self::Unread, _) => return Stop::Failed("the body has not been read".into()),
            (Self::Misuse(why), _) => return Stop::Failed(why.into()),
            (Self::Body(NoMemory), _) => {
                let message = "The gateway has too many calls in progress";
                return refuse(StatusCode::SERVICE_UNAVAILABLE, "memory_full", message);
            }
            (Self::Body(error), Side::Response) => {
                return unusable_response(format!("the body {error}"));
            }
            (Self::Body(error @ TooLarge(_)), _) => {
                (StatusCode::PAYLOAD_TOO_LARGE, "body_too_large", error)
            }
            (Self::Body(error @ (UnknownCoding | NotText | BodyError::JsonInForm)), _) => {
                (StatusCode::UNSUPPORTED_MEDIA_TYPE, "body_unsupported", error)
            }
            (Self::Body(error), _) => (StatusCode::BAD_REQUEST, "body_invalid", error),
        };
        refuse(status, reason, &format!("The request body {error}"))
    }
}

impl From<BodyError> for Obstacle {
    fn from(error: BodyError) -> Self {
        Self::Body(error)
    }
}

/// `cause` is for the log alone.
pub(crate) fn unusable_response(cause: String) -> Stop {
    let message = "No valid answer came from the backend";
    let refusal = PolicyRefusal::new(StatusCode::BAD_GATEWAY, UNUSABLE_RESPONSE, message);
    PolicyRefusal { cause: Some(cause), ..refusal }.into()
}
