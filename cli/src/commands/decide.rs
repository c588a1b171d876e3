//! A publisher's word on a Subscription, written as an Approval.

use anyhow::{Context, bail, ensure};
use keygate_crds::v1alpha1::{Approval, ApprovalScope, ApprovalSpec, Subject};
use keygate_crds::{Condition, Decision, LocalReference, Reference, Subscription, name_of};
use keygate_snapshot::{Name, Scope};
use serde_json::json;

use super::case::{Case, names_approval};
use super::cluster::{Cluster, ClusterFlags, reference};
use super::owner;
use super::write::WriteFlags;
use crate::{Exit, output};

#[derive(clap::Args)]
pub(crate) struct Decide {
    /// The Subscription
    #[arg(value_name = "[NS/]NAME", value_parser = reference, required_unless_present_any = ["all", "owner"])]
    subscription: Option<Reference>,
    /// Every Subscription in the namespace, present and future
    #[arg(long, conflicts_with = "subscription", requires = "scope")]
    all: bool,
    /// Every Subscription in the namespace with this owner, present and future. For someone who
    /// has one from the portal, their email address will do
    #[arg(long, conflicts_with_all = ["subscription", "all"], requires = "scope")]
    #[arg(value_parser = clap::builder::NonEmptyStringValueParser::new())]
    owner: Option<String>,
    /// Your Product. Default: what the Subscription asks for, if you may read it
    #[arg(long, group = "scope", value_name = "[NS/]NAME", value_parser = reference)]
    product: Option<Reference>,
    /// Your Api
    #[arg(long, group = "scope", value_name = "[NS/]NAME", value_parser = reference)]
    api: Option<Reference>,
    /// Write the Approval even if no such Subscription exists yet
    #[arg(long)]
    in_advance: bool,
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
        let is_plain = self.product.is_none()
            && self.api.is_none()
            && self.comment.is_none()
            && !self.in_advance;
        Some((self.subscription.filter(|_| is_plain)?, self.write, self.cluster))
    }

    /// A suspension is an Approval of its own, so that lifting it approves nobody.
    pub(crate) async fn run(self, decision: Decision) -> anyhow::Result<Exit> {
        let case = self.case().await?;
        // Approving a whole namespace takes nothing away, and often comes before its first request.
        let needs_a_match = !(self.in_advance || self.all && decision == Decision::Approved);
        let matches = case.subscriptions().await.map(|found| !found.is_empty());
        if needs_a_match && matches == Some(false) || !self.in_advance && case.lacks_scope().await {
            ensure!(self.write.is_dry_run(), case.no_match());
            output::note(format!("warning: {}", case.no_match()));
        }
        let is_suspension = decision == Decision::Suspended;
        let is_same = |found: &&Approval| {
            found.spec.subscription == case.subject
                && name_of(*found).namespace() == case.target.namespace()
                && (found.spec.decision == Decision::Suspended) == is_suspension
        };
        let (same, comment) =
            (case.approvals.iter().find(is_same), self.comment.clone().unwrap_or_default());
        let written = if let Some(found) = same {
            let fields: [(&[&str], _); 2] =
                [(&["decision"], json!(decision)), (&["comment"], json!(comment))];
            self.write.patch(&case.cluster, found, &fields).await?
        } else {
            let mut spec = ApprovalSpec::new(case.subject.clone(), case.scope.clone(), decision);
            spec.comment = comment;
            let mut approval = Approval::new(&case.approval_name(is_suspension), spec);
            approval.metadata.namespace = Some(case.target.namespace().into());
            if !self.write.is_dry_run() {
                case.ensure_owner_is_kept(&approval).await?;
            }
            self.write.post(&case.cluster, &approval).await?
        };
        let Some(approval) = written else { return Ok(Exit::Done) };
        let ended = self.write.outcome(&case.cluster, approval).await?;
        // Someone who may not list the Subscriptions learns of a mistake from the operator.
        if needs_a_match && matches.is_none() && is_unmatched(&ended.object) {
            if same.is_none() {
                let name = name_of(&ended.object);
                let approvals = case.cluster.api::<Approval>(name.namespace());
                let deleted = approvals.delete(name.name(), &Default::default()).await;
                deleted.with_context(|| format!("{}. Delete Approval {name}", case.no_match()))?;
            }
            bail!(case.no_match());
        }
        if needs_a_match && matches.is_none() && !self.write.waits() {
            output::note(
                "warning: with --no-wait, it is not known whether it matches a Subscription",
            );
        }
        let exit = self.write.tell(ended)?;
        if self.write.waits() && decision == Decision::Approved {
            case.note_other_obstacles().await;
        }
        let others = case
            .approvals
            .iter()
            .filter(|other| same.is_none_or(|same| same.metadata != other.metadata));
        let is_overruled = case.is_overruled(others, decision).await
            || decision == Decision::Approved
                && self.write.waits()
                && case.is_still_refused().await;
        Ok(if is_overruled && !self.write.is_dry_run() { Exit::Failed } else { exit })
    }

    /// Deletes the Approvals that suspend the subject.
    pub(super) async fn lift(self) -> anyhow::Result<Exit> {
        let case = self.case().await?;
        let is_suspension = |found: &&Approval| {
            found.spec.subscription == case.subject && found.spec.decision == Decision::Suspended
        };
        let (suspensions, others): (Vec<_>, Vec<_>) =
            case.approvals.iter().partition(is_suspension);
        if suspensions.is_empty() {
            let is_mistyped = case.subscriptions().await.is_some_and(|found| found.is_empty());
            ensure!(!is_mistyped || self.in_advance, case.no_match());
            output::note("No Approval suspends exactly that.");
        }
        let mut exit = Exit::Done;
        for approval in suspensions {
            // An Approval that is gone has no `Ready`, but those that it held back name it until then.
            let is_lifted = async || {
                !case
                    .conditions()
                    .await
                    .unwrap_or_default()
                    .iter()
                    .any(|(_, r)| names_approval(r, approval) || r.reason == "Propagating")
            };
            exit = self.write.delete(&case.cluster, approval, is_lifted).await?;
        }
        let is_overruled = case.is_overruled(others.into_iter(), Decision::Approved).await
            || self.write.waits() && case.is_still_refused().await;
        Ok(if is_overruled && !self.write.is_dry_run() { Exit::Failed } else { exit })
    }

    async fn case(&self) -> anyhow::Result<Case> {
        let cluster = self.cluster.connect()?;
        let name = self.subscription.as_ref().map(|name| name.resolve(&cluster.namespace));
        let subject = match (&name, &self.owner) {
            (Some(name), _) => Subject::named(name),
            (None, Some(owner)) => {
                Subject::owned_by(&cluster.namespace, &sole_owner(&cluster, owner).await?)
            }
            (None, None) => Subject::all_in(&cluster.namespace),
        };
        let (target, scope) = self.scope(&cluster, name.as_ref()).await?;
        let mut approvals: Vec<Approval> =
            cluster.list(Some(target.namespace())).await.context("cannot list Approvals")?;
        if subject.namespace != target.namespace() {
            approvals.extend(cluster.list(Some(&subject.namespace)).await.unwrap_or_default());
        }
        let wanted = scope.resolve(target.namespace());
        approvals.retain(|found| found.spec.scope.resolve(name_of(found).namespace()) == wanted);
        // One that is deleted decides nothing, though a finalizer may hold it and its name.
        let held = approvals.extract_if(.., |found| found.metadata.deletion_timestamp.is_some());
        let taken_names = held.filter_map(|found| found.metadata.name).collect();
        Ok(Case { cluster, subject, target, scope, approvals, taken_names })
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
                let need = "without --product or --api, this needs the Subscription to exist and \
                            the role keygate-subscription-reader";
                found.context(need)?.spec.scope.resolve(name.namespace())
            }
            (None, None, None) => bail!("give --product or --api"),
        };
        match scope {
            Scope::Product(name) => {
                let beside = Reference { name: name.name().into(), namespace: None };
                Ok((name, ApprovalScope::Product(beside)))
            }
            Scope::Api(name) => {
                Ok((name.clone(), ApprovalScope::Api(LocalReference { name: name.name().into() })))
            }
            Scope::AllApis => {
                bail!("a Subscription to all APIs has no publisher; suspend or cancel it")
            }
        }
    }
}

fn is_unmatched(approval: &Approval) -> bool {
    let progress = approval.status.as_ref().map(|status| &status.progress);
    progress.is_some_and(|progress| progress.condition(Condition::UNMATCHED).is_some())
}

/// An Approval names one owner.
async fn sole_owner(cluster: &Cluster, given: &str) -> anyhow::Result<String> {
    let all: Vec<Subscription> = cluster.list(Some(&cluster.namespace)).await.unwrap_or_default();
    match &Vec::from_iter(owner::meant(&all, given))[..] {
        [only] => Ok(only.clone()),
        several => bail!("--owner: {given} stands for {several:?}; run this for each of those"),
    }
}
