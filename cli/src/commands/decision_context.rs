use anyhow::{Context, ensure};
use keygate_crds::v1alpha1::{Api, Approval, ApprovalScope, Product, Subject};
use keygate_crds::{Condition, Decision, Subscription, name_of};
use keygate_snapshot::{Name, ShardId};
use kube::api::PostParams;
use serde_json::json;

use super::cluster::Cluster;
use crate::output;

/// The context of a publisher's decision: which Subscriptions it covers, their Product or Api, and
/// the Approvals that already exist for that scope.
pub(super) struct DecisionContext {
    pub cluster: Cluster,
    pub subject: Subject,
    /// The Product or the Api.
    pub target: Name,
    pub scope: ApprovalScope,
    /// The Approvals in the scope's namespace, followed by those in the portal's namespace if the
    /// user may list them.
    pub approvals: Vec<Approval>,
    /// The names of Approvals that are being deleted, which a new Approval cannot use yet.
    pub taken_names: Vec<String>,
}

impl DecisionContext {
    /// A readable name for a new Approval. A digest tells it apart from other Approvals whose names
    /// would read the same.
    pub(super) fn approval_name(&self, is_suspension: bool) -> String {
        let Subject { namespace, name, owner, .. } = &self.subject;
        let subscriber = name.as_deref().unwrap_or(if owner.is_some() { "owner" } else { "all" });
        let prefix = format!("{}-{namespace}-{subscriber}", self.target.name());
        let digest = ShardId::of(&json!([self.subject, self.scope]).to_string()).to_string();
        let suffix = if is_suspension { "-suspension" } else { "" };
        let prefix = prefix[..prefix.floor_char_boundary(200)].trim_end_matches('.');
        let mut name = format!("{prefix}-{}{suffix}", &digest[..6]);
        while self.taken_names.contains(&name) {
            name.push_str("-2");
        }
        name
    }

    /// Whether one of `others` is stricter than `decision`. If so, prints a note that names it.
    pub(super) async fn is_overruled<'a>(
        &self,
        mut others: impl Iterator<Item = &'a Approval>,
        decision: Decision,
    ) -> bool {
        let namespace = &self.subject.namespace;
        let mut covering = vec![self.subject.clone(), Subject::all_in(namespace)];
        if self.subject.name.is_some() {
            let found = self.subscriptions().await.into_iter().flatten();
            covering.extend(
                found.map(|subscription| Subject::owned_by(namespace, &subscription.spec.owner)),
            );
        }
        let stricter = others.find(|other| {
            covering.contains(&other.spec.subscription) && other.spec.decision > decision
        });
        if let Some(stricter) = stricter {
            let (name, its_decision) = (name_of(stricter), stricter.spec.decision);
            output::note(format!(
                "Approval {name} says {its_decision:?}, and the strictest wins; change or delete it"
            ));
        }
        stricter.is_some()
    }

    /// Checks with a dry run that the API server keeps `owner`. An older CRD drops that field, and
    /// the Approval would then cover the whole namespace.
    pub(super) async fn ensure_owner_is_kept(&self, approval: &Approval) -> anyhow::Result<()> {
        if self.subject.owner.is_none() {
            return Ok(());
        }
        let dry_run = PostParams { dry_run: true, field_manager: None };
        let stored =
            self.cluster.api::<Approval>(self.target.namespace()).create(&dry_run, approval).await;
        let stored =
            stored.with_context(|| format!("cannot create Approval {}", name_of(approval)))?;
        ensure!(
            stored.spec.subscription == self.subject,
            "this cluster's Approvals have no owner; upgrade keygate there"
        );
        Ok(())
    }

    /// Whether the Product or the Api is known not to exist.
    pub(super) async fn lacks_scope(&self) -> bool {
        let (namespace, name) = (self.target.namespace(), self.target.name());
        let found = match self.scope {
            ApprovalScope::Api(_) => {
                self.cluster.api::<Api>(namespace).get_opt(name).await.map(|api| api.is_some())
            }
            _ => self.cluster.api::<Product>(namespace).get_opt(name).await.map(|p| p.is_some()),
        };
        matches!(found, Ok(false))
    }

    pub(super) fn no_match_message(&self) -> String {
        let Subject { namespace, name, owner, .. } = &self.subject;
        let subscriber = match (name, owner) {
            (Some(name), _) => format!("{namespace}/{name}"),
            (_, Some(owner)) => {
                format!("with the owner {owner:?} in namespace {namespace} (which -n chooses)")
            }
            _ => format!("in namespace {namespace}"),
        };
        format!(
            "no Subscription {subscriber} has {}; correct the names, or give --in-advance for one that \
             is yet to come",
            self.scope.resolve(self.target.namespace())
        )
    }

    /// The Subscriptions that the decision covers, or `None` if the user may not list them.
    pub(super) async fn subscriptions(&self) -> Option<Vec<Subscription>> {
        let namespace = &self.subject.namespace;
        let mut all: Vec<Subscription> = self.cluster.list(Some(namespace)).await.ok()?;
        let scope = self.scope.resolve(self.target.namespace());
        all.retain(|s| {
            s.spec.scope.resolve(namespace) == scope
                && self.subject.covers(&name_of(s), &s.spec.owner)
        });
        Some(all)
    }

    /// The `Ready` condition of each Subscription that the decision covers.
    pub(super) async fn conditions(&self) -> Option<Vec<(Name, Condition)>> {
        let all = self.subscriptions().await?;
        Some(
            all.iter()
                .filter_map(|s| Some((name_of(s), s.status.as_ref()?.progress.ready()?.clone())))
                .collect(),
        )
    }

    /// Whether the named Subscription's status says that some other Approval still refuses it. The
    /// user may have no right to see that Approval, if the portal wrote it.
    pub(super) async fn is_still_refused(&self) -> bool {
        let conditions = self.conditions().await.filter(|_| self.subject.name.is_some());
        let has_unknown_cause = |ready: &Condition| {
            ["Rejected", "SuspendedByPublisher"].contains(&ready.reason.as_str())
                && !self.approvals.iter().any(|known| names_approval(ready, known))
        };
        let refused = conditions.into_iter().flatten().find(|(_, ready)| has_unknown_cause(ready));
        if let Some((name, ready)) = &refused {
            output::note(format!(
                "Subscription {name} is still refused. {}",
                output::plain(&ready.message)
            ));
        }
        refused.is_some()
    }

    pub(super) async fn note_other_blockers(&self) {
        let Some(conditions) = self.conditions().await else { return };
        if conditions.is_empty() {
            output::note(format!(
                "No such Subscription asks for {} yet; the Approval will count once one does.",
                self.target
            ));
        }
        // The Approval's status can be written a moment before the Subscription's.
        let is_blocked = |ready: &Condition| {
            !ready.is_true()
                && !["AwaitingApproval", "Propagating"].contains(&ready.reason.as_str())
        };
        for (name, ready) in conditions.iter().filter(|(_, ready)| is_blocked(ready)) {
            output::note(format!(
                "Subscription {name} is not Ready ({}). {}",
                ready.reason,
                output::plain(&ready.message)
            ));
        }
    }
}

/// Whether a Subscription's `Ready` condition gives this Approval as its cause.
pub(super) fn names_approval(ready: &Condition, approval: &Approval) -> bool {
    let by = format!("by Approval {}", name_of(approval));
    ready.message.split(':').next().is_some_and(|head| head.ends_with(&by))
}
