//! A publisher's decision on a Subscription, written as an Approval.

use anyhow::{Context, bail, ensure};
use keygate_crds::v1alpha1::{Approval, ApprovalScope, ApprovalSpec, Subject};
use keygate_crds::{Condition, Decision, LocalReference, Reference, Subscription, name_of};
use keygate_snapshot::{Name, Scope};
use serde_json::json;

use super::cluster::{Cluster, ClusterFlags, reference};
use super::decision_context::{DecisionContext, names_approval};
use super::owner;
use super::write::WriteFlags;
use crate::exit::Exit;
use crate::output;

#[derive(clap::Args)]
pub(crate) struct Decide {
    /// The Subscription
    #[arg(value_name = "[NS/]NAME", value_parser = reference, required_unless_present_any = ["all", "owner"])]
    subscription: Option<Reference>,
    /// Every Subscription in the namespace, present and future
    #[arg(long, conflicts_with = "subscription", requires = "scope")]
    all: bool,
    /// Every Subscription in the namespace with this owner, present and future. For a portal user,
    /// you can give their email address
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
    /// The reason, which the consumer sees
    #[arg(long, value_name = "TEXT")]
    comment: Option<String>,
    #[command(flatten)]
    write: WriteFlags,
    #[command(flatten)]
    cluster: ClusterFlags,
}

impl Decide {
    /// The arguments that a consumer's command takes, or `None` if a publisher's flag is given.
    pub(super) fn into_consumer_args(self) -> Option<(Reference, WriteFlags, ClusterFlags)> {
        let is_plain = self.product.is_none()
            && self.api.is_none()
            && self.comment.is_none()
            && !self.in_advance;
        Some((self.subscription.filter(|_| is_plain)?, self.write, self.cluster))
    }

    /// A suspension is a separate Approval, so that lifting it approves nobody.
    pub(crate) async fn run(self, decision: Decision) -> anyhow::Result<Exit> {
        let context = self.decision_context().await?;
        // Approving a whole namespace takes nothing away, and often comes before its first request.
        let needs_a_match = !(self.in_advance || self.all && decision == Decision::Approved);
        let matches = context.subscriptions().await.map(|found| !found.is_empty());
        if needs_a_match && matches == Some(false)
            || !self.in_advance && context.lacks_scope().await
        {
            ensure!(self.write.is_dry_run(), context.no_match_message());
            output::note(format!("warning: {}", context.no_match_message()));
        }
        let is_suspension = decision == Decision::Suspended;
        let is_same = |found: &&Approval| {
            found.spec.subscription == context.subject
                && name_of(*found).namespace() == context.target.namespace()
                && (found.spec.decision == Decision::Suspended) == is_suspension
        };
        let (existing, comment) =
            (context.approvals.iter().find(is_same), self.comment.clone().unwrap_or_default());
        let written = if let Some(found) = existing {
            let fields: [(&[&str], _); 2] =
                [(&["decision"], json!(decision)), (&["comment"], json!(comment))];
            self.write.patch(&context.cluster, found, &fields).await?
        } else {
            let mut spec =
                ApprovalSpec::new(context.subject.clone(), context.scope.clone(), decision);
            spec.comment = comment;
            let mut approval = Approval::new(&context.approval_name(is_suspension), spec);
            approval.metadata.namespace = Some(context.target.namespace().into());
            if !self.write.is_dry_run() {
                context.ensure_owner_is_kept(&approval).await?;
            }
            self.write.post(&context.cluster, &approval).await?
        };
        let Some(approval) = written else { return Ok(Exit::Done) };
        let outcome = self.write.wait_for_outcome(&context.cluster, approval).await?;
        // A user who may not list the Subscriptions learns of a mistyped name from the Approval's
        // status.
        if needs_a_match && matches.is_none() && is_unmatched(&outcome.object) {
            if existing.is_none() {
                let name = name_of(&outcome.object);
                let approvals = context.cluster.api::<Approval>(name.namespace());
                let deleted = approvals.delete(name.name(), &Default::default()).await;
                deleted.with_context(|| {
                    format!("{}. Delete Approval {name}", context.no_match_message())
                })?;
            }
            bail!(context.no_match_message());
        }
        if needs_a_match && matches.is_none() && !self.write.waits() {
            output::note(
                "warning: with --no-wait, it is not known whether it matches a Subscription",
            );
        }
        let exit = self.write.report(outcome)?;
        if self.write.waits() && decision == Decision::Approved {
            context.note_other_blockers().await;
        }
        let others = context
            .approvals
            .iter()
            .filter(|other| existing.is_none_or(|existing| existing.metadata != other.metadata));
        let is_overruled = context.is_overruled(others, decision).await
            || decision == Decision::Approved
                && self.write.waits()
                && context.is_still_refused().await;
        Ok(if is_overruled && !self.write.is_dry_run() { Exit::Failed } else { exit })
    }

    /// Deletes the Approvals that suspend the subject.
    pub(super) async fn lift_suspension(self) -> anyhow::Result<Exit> {
        let context = self.decision_context().await?;
        let is_suspension = |found: &&Approval| {
            found.spec.subscription == context.subject && found.spec.decision == Decision::Suspended
        };
        let (suspensions, others): (Vec<_>, Vec<_>) =
            context.approvals.iter().partition(is_suspension);
        if suspensions.is_empty() {
            let is_mistyped = context.subscriptions().await.is_some_and(|found| found.is_empty());
            ensure!(!is_mistyped || self.in_advance, context.no_match_message());
            output::note("No Approval suspends exactly that.");
        }
        let mut exit = Exit::Done;
        for approval in suspensions {
            // A deleted Approval has no `Ready` condition to wait for. But the Subscriptions that
            // it suspended name it in their own status until the change is enforced.
            let is_lifted = async || {
                !context
                    .conditions()
                    .await
                    .unwrap_or_default()
                    .iter()
                    .any(|(_, r)| names_approval(r, approval) || r.reason == "Propagating")
            };
            exit = self.write.delete(&context.cluster, approval, is_lifted).await?;
        }
        let is_overruled = context.is_overruled(others.into_iter(), Decision::Approved).await
            || self.write.waits() && context.is_still_refused().await;
        Ok(if is_overruled && !self.write.is_dry_run() { Exit::Failed } else { exit })
    }

    async fn decision_context(&self) -> anyhow::Result<DecisionContext> {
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
        // A deleted Approval decides nothing, but a finalizer may keep the object, and so its name,
        // in use.
        let deleting =
            approvals.extract_if(.., |found| found.metadata.deletion_timestamp.is_some());
        let taken_names = deleting.filter_map(|found| found.metadata.name).collect();
        Ok(DecisionContext { cluster, subject, target, scope, approvals, taken_names })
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
                let hint = "without --product or --api, this needs the Subscription to exist and \
                            the role keygate-subscription-reader";
                found.context(hint)?.spec.scope.resolve(name.namespace())
            }
            (None, None, None) => bail!("give --product or --api"),
        };
        match scope {
            Scope::Product(name) => {
                let local = Reference { name: name.name().into(), namespace: None };
                Ok((name, ApprovalScope::Product(local)))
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

/// The owner that `--owner` means. It is an error if there are several, because an Approval names
/// only one.
async fn sole_owner(cluster: &Cluster, given: &str) -> anyhow::Result<String> {
    let all: Vec<Subscription> = cluster.list(Some(&cluster.namespace)).await.unwrap_or_default();
    match &Vec::from_iter(owner::resolve(&all, given))[..] {
        [only] => Ok(only.clone()),
        several => bail!("--owner: {given} stands for {several:?}; run this for each of those"),
    }
}
