//! Following the operator's ConfigMap, and reporting back through a Lease.

mod api_server;
mod credentials;
mod lease;
mod loader;

use kube::{Api, Client, Config};
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;

use self::credentials::Credentials;
use self::lease::LeaseReporter;
use self::loader::Loader;
use crate::config::Feed;

/// Feeds the gateway each revision in `namespace` until `drained`, and then gives up its Lease.
///
/// `identity` names the Lease, and no other gateway may have it.
pub async fn follow(
    mut config: Config,
    namespace: &str,
    identity: &str,
    feed: Feed,
    drained: CancellationToken,
) -> Result<(), kube::Error> {
    config.default_retry = false;
    let client = Client::try_from(config)?;
    let mut reporter = LeaseReporter::new(Api::namespaced(client.clone(), namespace), identity);
    let (loaded, revisions) = watch::channel(0);
    let following = async {
        // The Lease comes first. The operator then either waits for this gateway, or has published
        // before this gateway's first read. So no change becomes Ready that this gateway could
        // still miss.
        reporter.register().await;
        let credentials = Credentials::new(Api::namespaced(client.clone(), namespace));
        let loader = Loader::new(Api::namespaced(client, namespace), credentials, feed, loaded);
        tokio::join!(loader.run(), reporter.keep_renewing(revisions))
    };
    drained.run_until_cancelled(following).await;
    reporter.withdraw().await;
    Ok(())
}
