//! What a handler returns: a page or an error. `guard` turns either into HTML.

use axum::response::{IntoResponse, Response};
use http::StatusCode;
use maud::{Markup, html};

use crate::store::StoreError;

#[derive(Clone)]
pub(super) struct Page {
    pub status: StatusCode,
    pub title: String,
    pub content: Markup,
}

impl Page {
    pub(super) fn new(title: impl Into<String>, content: Markup) -> Self {
        Self { status: StatusCode::OK, title: title.into(), content }
    }

    pub(super) fn with_status(self, status: StatusCode) -> Self {
        Self { status, ..self }
    }
}

impl IntoResponse for Page {
    fn into_response(self) -> Response {
        (self.status, axum::Extension(self)).into_response()
    }
}

#[derive(Clone)]
pub(super) enum PageError {
    /// Also used for an object that belongs to someone else, so that a visitor cannot tell that it
    /// exists.
    NotFound,
    SignedOut,
    Other(StatusCode, &'static str, String),
}

pub(super) type PageResult<T = Page> = Result<T, PageError>;

impl PageError {
    pub(super) fn stale_form() -> Self {
        let advice = "Nothing was changed. Go back, reload the page and try again.";
        Self::Other(StatusCode::BAD_REQUEST, "That form is out of date", advice.into())
    }

    pub(super) fn rate_limited() -> Self {
        let advice = "Nothing was changed. Wait a minute, and try again.";
        Self::Other(StatusCode::TOO_MANY_REQUESTS, "Too many changes", advice.into())
    }

    pub(super) fn busy() -> Self {
        Self::Other(
            StatusCode::SERVICE_UNAVAILABLE,
            "The portal is busy",
            "Try again in a moment.".into(),
        )
    }

    /// For a refusal that never reached a handler.
    pub(super) fn from_status(status: StatusCode) -> Self {
        let text = match status {
            StatusCode::NOT_FOUND => return Self::NotFound,
            StatusCode::PAYLOAD_TOO_LARGE => "That was too much text. Go back, and shorten it.",
            _ => {
                "The portal cannot do what that request asks. Go back, and use the page's own buttons."
            }
        };
        Self::Other(status, "That did not work", text.into())
    }

    /// `sign_in` is the link to offer to a visitor who is signed out.
    pub(super) fn page(self, sign_in: Option<&str>) -> Page {
        let (status, title, text) = match self {
            Self::NotFound => (
                StatusCode::NOT_FOUND,
                "Page not found",
                "There is nothing at this address, or it is not yours to see.".into(),
            ),
            Self::SignedOut => (
                StatusCode::UNAUTHORIZED,
                "You are signed out",
                "Nothing was changed. Sign in, and try again.".into(),
            ),
            Self::Other(status, title, text) => (status, title, text),
        };
        let content = html! {
            .lone {
                p.code { (status.as_u16()) }
                h1 { (title) }
                p { (text) }
                p.actions {
                    @if let Some(link) = sign_in { a.button.primary href=(link) { "Sign in" } }
                    a.button href="/" { "Browse products" }
                }
            }
        };
        Page::new(title, content).with_status(status)
    }
}

impl IntoResponse for PageError {
    fn into_response(self) -> Response {
        axum::Extension(self).into_response()
    }
}

impl From<StoreError> for PageError {
    fn from(error: StoreError) -> Self {
        let (status, title, text) = match error {
            StoreError::Missing => return Self::NotFound,
            StoreError::Conflict => return Self::stale_form(),
            StoreError::Refused(_) => (
                StatusCode::BAD_GATEWAY,
                "That was refused",
                "The cluster behind this portal refused it. Ask the portal's administrator, whose log says why.",
            ),
            StoreError::Away(_) => (
                StatusCode::SERVICE_UNAVAILABLE,
                "Subscriptions are unavailable",
                "The cluster behind this portal is not answering, so subscriptions cannot be shown or \
                 changed right now. Your keys go on working. Try again in a moment.",
            ),
        };
        tracing::warn!(%error, "a page could not use the store");
        Self::Other(status, title, text.into())
    }
}
