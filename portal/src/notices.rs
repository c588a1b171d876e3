//! Sends a notice to a webhook when a subscription starts to await approval or is decided, whether
//! in the portal or with `kubectl`.
//!
//! Replicas race to record the notice in an annotation on the Subscription. The replica whose write
//! succeeds sends the notice.

use std::sync::Arc;
use std::time::Duration;

use keygate_snapshot::Name;
use serde_json::json;
use url::Url;

use crate::client;
use crate::directory::{DisplayState, NOTIFIED, SubscriptionSummary};
use crate::portal::Portal;
use crate::store::{Kind, Request, StoreError};
use crate::visitor::one_line;

/// Slack accepts about one message a second.
const PAUSE: Duration = Duration::from_secs(1);
const MAX_ATTEMPTS: u32 = 4;

pub(crate) async fn send(portal: Arc<Portal>, url: Url, client: reqwest::Client) {
    let mut last = Name::new("", "");
    loop {
        tokio::time::sleep(PAUSE).await;
        let next = {
            let directory = portal.directory.read();
            let pending = &directory.subscriptions.pending_notices;
            // Round robin, so that a Subscription that cannot be patched does not block the rest.
            pending.iter().find(|name| **name > last).or(pending.first()).cloned()
        };
        let Some(name) = next else { continue };
        match claim(&portal, &name).await {
            Ok(Some(text)) => post(&client, &url, &text).await,
            Ok(None) | Err(StoreError::Conflict | StoreError::Missing) => {}
            Err(error) => tracing::warn!(%error, "cannot note a notice on Subscription {name}"),
        }
        last = name;
    }
}

/// Records the pending notice on the Subscription, and returns the message to send.
async fn claim(portal: &Portal, name: &Name) -> Result<Option<String>, StoreError> {
    let subscription = portal.subscription(name.name()).await?;
    let Some(notice) = subscription.summary.pending_notice else { return Ok(None) };
    let version = &subscription.metadata.resource_version;
    let patch =
        json!({"metadata": {"resourceVersion": version, "annotations": {NOTIFIED: notice}}});
    portal.store.ask(Kind::Subscription, name, Request::Patch(patch)).await?;
    Ok(Some(message(portal, &subscription.summary)))
}

fn message(portal: &Portal, summary: &SubscriptionSummary) -> String {
    let directory = portal.directory.read();
    let product = directory.catalogue.products.get(&summary.product);
    let product = escape(product.map_or(summary.product.as_str(), |product| product.title()));
    let who =
        escape(if summary.requester.is_empty() { &summary.owner } else { &summary.requester });
    let request = format!("The request by {who} for {product} (\"{}\")", escape(summary.title()));
    let comment = directory.approvals.strictest(summary).map(|approval| escape(&approval.comment));
    let comment =
        comment.filter(|text| !text.is_empty()).map_or(".".into(), |text| format!(": {text}"));
    let link = portal.provider.as_ref().map(|p| format!(" {}approvals", p.settings.public_url));
    match summary.state {
        DisplayState::AwaitingApproval => {
            format!("{request} awaits approval.{}", link.unwrap_or_default())
        }
        DisplayState::Active => format!("{request} was approved{comment}"),
        DisplayState::Suspended => format!("{request} was suspended{comment}"),
        _ => format!("{request} was rejected{comment}"),
    }
}

/// Escapes text so that neither Slack nor Teams reads it as a mention, a tag or a labelled link.
fn escape(text: &str) -> String {
    let line = one_line(text, 300).replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;");
    line.replace("](", "] (")
}

async fn post(client: &reqwest::Client, url: &Url, text: &str) {
    for attempt in 1..=MAX_ATTEMPTS {
        let request =
            client.post(url.clone()).header(http::header::CONTENT_TYPE, "application/json");
        let sent = request.body(json!({"text": text}).to_string()).send().await;
        let error = match sent {
            Ok(response) if response.status().is_success() => return,
            Ok(response) => format!("it answered {}", response.status()),
            Err(error) => client::describe(error),
        };
        tracing::warn!(error, "cannot send a notice, in try {attempt} of {MAX_ATTEMPTS}");
        tokio::time::sleep(PAUSE * 2_u32.pow(attempt)).await;
    }
}
