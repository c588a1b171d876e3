//! What a handler returns: a page or an error. `guard` turns either into HTML.

use axum::response::{IntoResponse, Response};
use http::StatusCode;
use maud::{Markup, html};

use keygate_store::StoreError;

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
    /// The store has refused a request.
    Refused,
    Other(StatusCode, &'static str, String),
    /// An error with a way on: a link's label, and its target.
    WithLink(Box<PageError>, &'static str, String),
}

/// What an error's page says that depends on the visitor and the portal.
pub(super) struct ErrorContext {
    /// The link to offer to a visitor who is signed out.
    pub sign_in: Option<String>,
    pub is_change: bool,
    pub administrator: String,
    /// Why the visitor may see less than is theirs.
    pub account_notes: Markup,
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

    pub(super) fn with_link(self, label: &'static str, target: String) -> Self {
        Self::WithLink(Box::new(self), label, target)
    }

    fn words(self, context: &ErrorContext) -> (StatusCode, &'static str, String) {
        match self {
            Self::NotFound => {
                let text = match context.sign_in {
                    Some(_) => {
                        "There is nothing at this address, or it is shown only after you sign in."
                    }
                    None => "There is nothing at this address, or it is not yours to see.",
                };
                (StatusCode::NOT_FOUND, "Page not found", text.into())
            }
            Self::SignedOut => {
                let text = match context.is_change {
                    true => "Nothing was changed. Sign in, which brings you back, and try again.",
                    false => "Sign in to see this page.",
                };
                (StatusCode::UNAUTHORIZED, "You are signed out", text.into())
            }
            Self::Refused => (
                StatusCode::BAD_GATEWAY,
                "That was refused",
                format!(
                    "The cluster behind this portal refused it. Ask {}, whose log says why.",
                    context.administrator
                ),
            ),
            Self::Other(status, title, text) => (status, title, text),
            Self::WithLink(error, ..) => error.words(context),
        }
    }

    pub(super) fn page(self, context: &ErrorContext) -> Page {
        let link = match &self {
            Self::WithLink(_, label, target) => Some((*label, target.clone())),
            _ => context.sign_in.clone().map(|target| ("Sign in", target)),
        };
        let (status, title, text) = self.words(context);
        let content = html! {
            .lone {
                p.code { (status.as_u16()) }
                h1 { (title) }
                p { (text) }
                @if status == StatusCode::NOT_FOUND { (context.account_notes) }
                p.actions {
                    @if let Some((label, target)) = link { a.button.primary href=(target) { (label) } }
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
        let page_error = match error {
            StoreError::Missing => return Self::NotFound,
            StoreError::Conflict => return Self::stale_form(),
            StoreError::Refused(_) => Self::Refused,
            StoreError::Away(_) => Self::Other(
                StatusCode::SERVICE_UNAVAILABLE,
                "Subscriptions are unavailable",
                "The cluster behind this portal is not answering, so subscriptions cannot be shown or \
                 changed right now. Your keys go on working. Try again in a moment."
                    .into(),
            ),
        };
        tracing::warn!(%error, "a page could not use the store");
        page_error
    }
}
