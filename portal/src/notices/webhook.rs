//! Posts a notice when a subscription starts to await approval, and when that is decided.

use std::time::Duration;

use keygate_snapshot::Name;
use serde_json::{Value, json};
use url::Url;

use crate::annotations::NOTIFIED;
use crate::client;
use crate::decisions::ApprovalState;
use crate::directory::DisplayState;
use crate::options::NoticeFormat;
use crate::portal::Portal;
use crate::text::one_line;
use keygate_store::StoreError;

/// Slack accepts about one message a second.
const PAUSE: Duration = Duration::from_secs(1);
const MAX_ATTEMPTS: u32 = 4;
/// The domains of Teams' workflows, which accept a plain text and then show nothing.
const TEAMS_DOMAINS: [&str; 3] = [".logic.azure.com", ".logic.azure.us", ".api.powerplatform.com"];

pub(super) struct Webhook<'a> {
    pub portal: &'a Portal,
    pub own_url: &'a str,
    pub url: &'a Url,
    pub client: reqwest::Client,
}

fn usual_format(url: &Url) -> NoticeFormat {
    match TEAMS_DOMAINS.iter().any(|domain| url.host_str().is_some_and(|h| h.ends_with(domain))) {
        true => NoticeFormat::AdaptiveCard,
        false => NoticeFormat::Text,
    }
}

impl Webhook<'_> {
    pub(super) async fn run(self) {
        let mut last = Name::new("", "");
        loop {
            tokio::time::sleep(PAUSE).await;
            let next = {
                let directory = self.portal.directory.read();
                let pending = &directory.subscriptions.pending_notices;
                // Round robin, so that a Subscription that cannot be patched does not block the rest.
                pending.iter().find(|name| **name > last).or(pending.first()).cloned()
            };
            let Some(name) = next else { continue };
            match self.claim(&name).await {
                Ok(Some(state)) => self.post(&self.payload(&state)).await,
                Ok(None) | Err(StoreError::Conflict | StoreError::Missing) => {}
                Err(error) => tracing::warn!(%error, "cannot note a notice on Subscription {name}"),
            }
            last = name;
        }
    }

    /// Records the pending notice on the Subscription, and returns the state to tell of.
    async fn claim(&self, name: &Name) -> Result<Option<ApprovalState>, StoreError> {
        let subscription = self.portal.subscription(name.name()).await?;
        let Some(notice) = subscription.summary.pending_notice else { return Ok(None) };
        let state = self.portal.approval_state(&subscription.summary).await?;
        self.portal.claim(&subscription, NOTIFIED, Some(notice)).await?;
        Ok(Some(state))
    }

    /// A card has the text too, for a receiver that reads only that.
    fn payload(&self, state: &ApprovalState) -> Value {
        let (sentence, link) = (self.sentence(state), format!("{}approvals", self.own_url));
        let text = match state.summary.state {
            DisplayState::AwaitingApproval => format!("{} {link}", escape(&sentence)),
            _ => escape(&sentence),
        };
        if self.portal.notify_format.unwrap_or(usual_format(self.url)) == NoticeFormat::Text {
            return json!({"text": text});
        }
        // Unlike a TextBlock, a TextRun is not read as Markdown.
        let card = json!({
            "type": "AdaptiveCard",
            "version": "1.2",
            "body": [{"type": "RichTextBlock", "inlines": [{"type": "TextRun", "text": sentence}]}],
            "actions": [{"type": "Action.OpenUrl", "title": "Open approvals", "url": link}],
        });
        let content_type = "application/vnd.microsoft.card.adaptive";
        let attachment = json!({"contentType": content_type, "contentUrl": null, "content": card});
        json!({"type": "message", "text": text, "attachments": [attachment]})
    }

    fn sentence(&self, state: &ApprovalState) -> String {
        let (summary, directory) = (&state.summary, self.portal.directory.read());
        let product = directory.catalogue.products.get(&summary.product);
        let product = product.map_or(summary.product.as_str(), |product| product.title());
        let who = if summary.requester.is_empty() { &*summary.owner } else { &summary.requester };
        let comment = state.current_decision().map_or("", |decision| decision.comment);
        let [who, product, title, comment] =
            [who, product, summary.title(), comment].map(|text| one_line(text, 300));
        let request = format!("The request by {who} for {product} (\"{title}\")");
        let end = if comment.is_empty() { ".".into() } else { format!(": {comment}") };
        match summary.state {
            DisplayState::AwaitingApproval => format!("{request} awaits approval."),
            DisplayState::Active => format!("{request} was approved{end}"),
            DisplayState::Suspended => format!("{request} was suspended{end}"),
            _ if state.is_banned() => format!("{request} was rejected, and its owner banned{end}"),
            _ => format!("{request} was rejected{end}"),
        }
    }

    async fn post(&self, payload: &Value) {
        for attempt in 1..=MAX_ATTEMPTS {
            let request = self.client.post(self.url.clone()).body(payload.to_string());
            let sent = request.header(http::header::CONTENT_TYPE, "application/json").send().await;
            let error = match sent {
                Ok(response) if response.status().is_success() => return,
                Ok(response) => format!("it answered {}", response.status()),
                Err(error) => client::describe(error),
            };
            tracing::warn!(error, "cannot send a notice, in try {attempt} of {MAX_ATTEMPTS}");
            tokio::time::sleep(PAUSE * 2_u32.pow(attempt)).await;
        }
    }
}

/// Escapes text so that no chat reads it as a mention, a tag or a labelled link.
fn escape(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;").replace("](", "] (")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_teams_workflow_is_known_by_its_host() {
        for (url, format) in [
            (
                "https://prod-1.westeurope.logic.azure.com:443/workflows/a",
                NoticeFormat::AdaptiveCard,
            ),
            ("https://a.b.environment.api.powerplatform.com/c", NoticeFormat::AdaptiveCard),
            ("https://hooks.slack.com/services/a.logic.azure.com", NoticeFormat::Text),
        ] {
            assert_eq!(usual_format(&url.parse().unwrap()), format, "{url}");
        }
    }
}
