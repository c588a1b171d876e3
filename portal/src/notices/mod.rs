//! Tells approvers by a webhook, and subscribers by email, what has happened to a subscription,
//! whether in the portal or with `kubectl`.
//!
//! Replicas race to record each notice in an annotation on the Subscription. The replica whose write
//! succeeds sends the notice.

mod due;
mod email;
mod letters;
mod webhook;

use std::sync::Arc;

use futures::future::OptionFuture;

use self::email::Mailer;
use self::webhook::Webhook;
use crate::client;
use crate::options::SetupError;
use crate::portal::Portal;

/// Returns a future that sends notices for ever. `own_url` is the portal's, and ends with a slash.
pub(crate) fn send(
    portal: Arc<Portal>,
    own_url: String,
) -> Result<impl Future<Output = ()>, SetupError> {
    let client = portal.notify_url.as_ref().map(|_| client::new(false)).transpose()?;
    Ok(async move {
        let (portal, own_url) = (&*portal, own_url.as_str());
        let webhook = portal.notify_url.as_ref().zip(client);
        let webhook = webhook.map(|(url, client)| Webhook { portal, own_url, url, client }.run());
        let mailer = portal.email.as_ref().map(|server| Mailer::new(portal, own_url, server).run());
        tokio::join!(OptionFuture::from(webhook), OptionFuture::from(mailer));
    })
}
