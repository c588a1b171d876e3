//! A publisher's word on a Subscription, written as an Approval.

use anyhow::{Context, bail};
use keygate_crds::{
    Approval, ApprovalScope, ApprovalSpec, Decision, LocalReference, Reference, Subject,
    Subscription,
};
use keygate_snapshot::{Name, Scope, ShardId};
use serde_json::json;

use super::cluster::{Cluster, ClusterFlags, name_of, reference};
use super::write::WriteFlags;
use crate::{Exit, output};

#[derive(clap::Args)]
pub(crate) struct Decide {
    /// The Subscription
    #[arg(value_name = "[NS/]NAME", value_parser = reference, required_unless_present = "all")]
    subscription: Option<Reference>,
    /// Every Subscription in the namespace, present and future
    #[arg(long, conflicts_with = "subscription", requires = "scope")]
    all: bool,
    /// Your Product. Default: what the Subscription asks for, if you may read it
    #[arg(long, group = "scope", value_name = "[NS/]NAME", value_parser = reference)]
    product: Option<Reference>,
    /// Your Api
    #[arg(long, group = "scope", value_name = "[NS/]NAME", value_parser = reference)]
    api: Option<Reference>,
    /// Why; the consumer sees it
    #[arg(long, value_name = "TEXT")]
    comment: Option<String>,
    #[command(flatten)]
    write: WriteFlags,
    #[command(flatten)]
    cluster: ClusterFlags,
}

impl Decide {
    /// The parts that a consumer's command takes; `None` if a publisher's flag is given.
    pub(super) fn into_consumers(self) -> Option<(Reference, WriteFlags, ClusterFlags)> {
        let is_plain = self.product.is_none() && self.api.is_none() && self.comment.is_none();
        Some((self.subscription.filter(|_| is_plain)?, self.write, self.cluster))
    }

    pub(crate) async fn run(self, decision: Decision) -> anyhow::Result<Exit> {
        let cluster = self.cluster.connect().await?;
        let name = self.subscription.as_ref().map(|name| name.resolve(&cluster.namespace));
        let subject = Subject {
            namespace: name.as_ref().map_or(cluster.namespace.as_str(), Name::namespace).into(),
            name: name.as_ref().map(|name| name.name().into()),
        };
        let (target, scope) = self.scope(&cluster, name.as_ref()).await?;
        let all: Vec<Approval> =
            cluster.list(Some(target.namespace())).await.context("cannot list Approvals")?;
        let (same, others): (Vec<_>, Vec<_>) = all
            .into_iter()
            .filter(|found| found.spec.scope == scope)
            .partition(|found| found.spec.subscription == subject);

        let comment = self.comment.clone().unwrap_or_default();
        let exit = if let Some(found) = same.first() {
            let fields: [(&[&str], _); 2] =
                [(&["decision"], json!(decision)), (&["comment"], json!(comment))];
            self.write.edit(&cluster, found, &fields).await?
        } else {
            let name = approval_name(&subject, &scope, &target);
            let mut approval = Approval::new(
                &name,
                ApprovalSpec { subscription: subject.clone(), scope, decision, comment },
            );
            approval.metadata.namespace = Some(target.namespace().into());
            self.write.create(&cluster, &approval).await?
        };

        let whole_namespace = Subject { name: None, ..subject };
        let covering = others.iter().filter(|other| other.spec.subscription == whole_namespace);
        let Some(stricter) =
            same.iter().skip(1).chain(covering).find(|other| other.spec.decision > decision)
        else {
            return Ok(exit);
        };
        let (name, says) = (name_of(stricter), stricter.spec.decision);
        output::note(format!(
            "Approval {name} says {says:?}, and the strictest wins; change or delete it"
        ));
        Ok(if self.write.is_dry_run() { exit } else { Exit::Failed })
    }

    async fn scope(
        &self,
        cluster: &Cluster,
        subscription: Option<&Name>,
    ) -> anyhow::Result<(Name, ApprovalScope)> {
        let scope = match (&self.product, &self.api, subscription) {
            (Some(product), ..) => Scope::Product(product.resolve(&cluster.namespace)),
            (_, Some(api), _) => Scope::Api(api.resolve(&cluster.namespace)),
            (.., Some(name)) => {
                let found = cluster.get::<Subscription>(name).await;
                found.context("give --product or --api")?.spec.scope.resolve(name.namespace())
            }
            (None, None, None) => bail!("give --product or --api"),
        };
        let local = |name: &Name| LocalReference { name: name.name().into() };
        match scope {
            Scope::Product(name) => Ok((name.clone(), ApprovalScope::Product(local(&name)))),
            Scope::Api(name) => Ok((name.clone(), ApprovalScope::Api(local(&name)))),
            Scope::AllApis => {
                bail!("a Subscription to all APIs has no publisher; suspend or cancel it")
            }
        }
    }
}

/// Readable, and with a digest that keeps it apart from others that read the same.
fn approval_name(subject: &Subject, scope: &ApprovalScope, target: &Name) -> String {
    let words = format!(
        "{}-{}-{}",
        target.name(),
        subject.namespace,
        subject.name.as_deref().unwrap_or("all")
    );
    let digest = ShardId::of(&json!([subject, scope]).to_string()).to_string();
    format!("{}-{}", words[..words.floor_char_boundary(200)].trim_end_matches('.'), &digest[..6])
}
