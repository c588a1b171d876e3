//! The response to the console's call.

use http::StatusCode;
use maud::{Markup, html};

use crate::client::{self, Ending};
use crate::console::{ConsoleResponse, Content, MAX_BODY_BYTES, MAY_HAVE_TAKEN_EFFECT};
use crate::format;
use crate::snippets::Snippet;
use crate::web::parts;

/// `snippet` is the call that was sent.
pub(super) fn section(response: &ConsoleResponse, snippet: &Snippet, subscription: &str) -> Markup {
    let ConsoleResponse { status, ending, content, .. } = response;
    let has_failed = matches!(ending, Ending::TimedOut | Ending::Broken);
    let is_unanswered = [StatusCode::BAD_GATEWAY, StatusCode::GATEWAY_TIMEOUT].contains(status);
    let is_shown_whole = *ending != Ending::TooLarge && matches!(content, Content::Text(_));
    html! {
        #answer {
            p.facts role="status" {
                span.badge.(if status.as_u16() < 400 && !has_failed { "good" } else { "bad" }) {
                    (status) @if has_failed { ", incomplete" }
                }
                span.muted { (response.time.as_millis()) " ms" }
                a href={ "/subscriptions/" (subscription) } { "Keys and usage" }
            }
            @if has_failed {
                p.note.bad {
                    @if *ending == Ending::TimedOut {
                        "The answer timed out: it had not ended after " (client::TIMEOUT.as_secs()) " seconds."
                    } @else { "The connection broke before the answer ended." }
                    " " (format::size(response.bytes_read))
                    @if let Some(length) = response.length { " of " (format::size(length)) }
                    " arrived."
                }
            }
            @if (has_failed || is_unanswered) && !snippet.call.method.is_safe() {
                p.note.waiting { (MAY_HAVE_TAKEN_EFFECT) }
            }
            details { summary { "Response headers" } pre { code { (response.headers) } } }
            @if !is_shown_whole {
                p.muted { (why_not_shown(response)) " To get all of it, run this with " code { "--output FILE" } ":" }
                (parts::copyable(&snippet.curl(None), "curl line"))
            }
            @match content {
                Content::Text(text) if !text.is_empty() => pre.answer tabindex="0" { code { (text) } },
                Content::Text(_) if !has_failed => p.muted { "The body is empty." },
                _ => {}
            }
        }
    }
}

fn why_not_shown(response: &ConsoleResponse) -> String {
    let size = match (response.length, response.ending) {
        (Some(length), _) => format::size(length),
        (None, Ending::Complete) => format::size(response.bytes_read),
        (None, _) => format!("at least {}", format::size(response.bytes_read)),
    };
    match &response.content {
        Content::Text(_) => format!(
            "This is only the start of the answer, since the console shows at most {}.",
            format::size(MAX_BODY_BYTES as u64)
        ),
        Content::Binary(media_type) if media_type.is_empty() => {
            format!("The body is not text, and has {size}.")
        }
        Content::Binary(media_type) => {
            format!("The body is {media_type}, {size}, which the console does not show.")
        }
        Content::Compressed(coding) => {
            format!("The body has {size} in the encoding {coding}, which the console cannot read.")
        }
    }
}
