use anyhow::ensure;
use jiff::Timestamp;
use keygate_crds::{KeySource, Keys, Reference, Subscription, SubscriptionScope, SubscriptionSpec};
use keygate_snapshot::Period;
use serde_json::json;

use super::cluster::{ClusterFlags, reference};
use super::write::WriteFlags;
use crate::exit::Exit;

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("scope").required(true))]
pub(crate) struct Subscribe {
    /// The new Subscription's name
    #[arg(value_parser = reference)]
    name: Reference,
    /// The Product to subscribe to
    #[arg(long, group = "scope", value_name = "[NS/]NAME", value_parser = reference)]
    product: Option<Reference>,
    /// The Api to subscribe to
    #[arg(long, group = "scope", value_name = "[NS/]NAME", value_parser = reference)]
    api: Option<Reference>,
    /// Every Api; for admin namespaces only
    #[arg(long, group = "scope")]
    all_apis: bool,
    /// Who the Subscription is for
    #[arg(long)]
    owner: Option<String>,
    /// A display name, for people to read
    #[arg(long, value_name = "TEXT")]
    display_name: Option<String>,
    /// When the keys stop working: a time like 2027-01-01T00:00:00Z, or from now like 90d
    #[arg(long, value_name = "TIME", value_parser = expiry)]
    expires_at: Option<String>,
    /// How often to rotate the keys, such as 30d
    #[arg(long, value_name = "DURATION", conflicts_with = "from_secret")]
    rotate_every: Option<Period>,
    /// The Secret to keep the keys in. Default: NAME-keys
    #[arg(long, value_name = "SECRET")]
    secret_name: Option<String>,
    /// A Secret of yours that supplies primaryKey, secondaryKey or both
    #[arg(long, value_name = "SECRET")]
    from_secret: Option<String>,
    #[command(flatten)]
    write: WriteFlags,
    #[command(flatten)]
    cluster: ClusterFlags,
}

fn expiry(text: &str) -> Result<String, &'static str> {
    let from_now = || Timestamp::now().checked_add(text.parse::<Period>().ok()?.duration()).ok();
    let time = text.parse().ok().or_else(from_now).filter(|time| *time > Timestamp::now());
    time.map(|time| format!("{time:.0}"))
        .ok_or("write a future time like 2030-01-01T00:00:00Z, or a duration like 90d")
}

impl Subscribe {
    pub(crate) async fn run(self) -> anyhow::Result<Exit> {
        let name = self.name.resolve(&self.cluster.namespace());
        let scope =
            self.product.map(SubscriptionScope::Product).or(self.api.map(SubscriptionScope::Api));
        let spec = SubscriptionSpec {
            display_name: self.display_name.unwrap_or_default(),
            scope: scope.unwrap_or(SubscriptionScope::AllApis {}),
            owner: self.owner.unwrap_or_default(),
            expires_at: self.expires_at,
            keys: Keys {
                secret_name: self.secret_name,
                from: self.from_secret.map(|secret_name| KeySource { secret_name }),
                rotate_every: self.rotate_every,
                ..Keys::default()
            },
            ..SubscriptionSpec::default()
        };
        let mut subscription = Subscription::new(name.name(), spec);
        subscription.metadata.namespace = Some(name.namespace().into());
        if self.write.is_dry_run() {
            return self.write.print_manifest(json!(subscription));
        }
        let cluster = self.cluster.connect()?;
        let Some(found) =
            cluster.api::<Subscription>(name.namespace()).get_opt(name.name()).await?
        else {
            return self.write.create(&cluster, &subscription).await;
        };
        // An identical Subscription is not an error, so that a script can be run again.
        ensure!(
            found.spec == subscription.spec,
            "Subscription {name} exists with another spec; edit it, delete it with kubectl, or choose another name"
        );
        self.write.wait(&cluster, found).await
    }
}
