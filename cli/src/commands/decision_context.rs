use anyhow::{Context, ensure};
use keygate_crds::v1alpha1::{Api, Approval, ApprovalScope, Product, Subject};
use keygate_crds::{Condition, Decision, Subscription, name_of};
use keygate_snapshot::{Name, ShardId};
use kube::api::PostParams;
use serde_json::json;

use super::cluster::Cluster;
use crate::output;

/// Whom a decision is about, and what has been said about that scope so far.
pub(super) struct Case {
    pub cluster: Cluster,
    pub subject: Subject,
    pub target: Name,
    pub scope: ApprovalScope,
    /// Those beside the scope, and then the portal's if the user may list them.
    pub approvals: Vec<Approval>,
    pub taken_names: Vec<String>,
}

impl Case {
    /// Readable, and with a digest that keeps it apart from others that read the same.
    pub(super) fn approval_name(&self, is_suspension: bool) -> String {
        let Subject { namespace, name, owner, .. } = &self.subject;
        let whom = name.as_deref().unwrap_or(if owner.is_some() { "owner" } else { "all" });
        let words = format!("{}-{namespace}-{whom}", self.target.name());
        let digest = ShardId::of(&json!([self.subject, self.scope]).to_string()).to_string();
        let suffix = if is_suspension { "-suspension" } else { "" };
        let words = words[..words.floor_char_boundary(200)].trim_end_matches('.');
        let mut name = format!("{words}-{}{suffix}", &digest[..6]);
        while self.taken_names.contains(&name) {
            name.push_str("-2");
        }
        name
    }

    pub(super) async fn is_overruled<'a>(
        &self,
        mut others: impl Iterator<Item = &'a Approval>,
        decision: Decision,
    ) -> bool {
        let namespace = &self.subject.namespace;
        let mut covering = vec![self.subject.clone(), Subject::all_in(namespace)];
        if self.subject.name.is_some() {
            let found = self.subscriptions().await.into_iter().flatten();
            covering.extend(found.map(|one| Subject::owned_by(namespace, &one.spec.owner)));
        }
        let stricter = others.find(|other| {
            covering.contains(&other.spec.subscription) && other.spec.decision > decision
        });
        if let Some(stricter) = stricter {
            let (name, says) = (name_of(stricter), stricter.spec.decision);
            output::note(format!(
                "Approval {name} says {says:?}, and the strictest wins; change or delete it"
            ));
        }
        stricter.is_some()
    }

    /// An older CRD drops `owner`, and what is left covers the whole namespace.
    pub(super) async fn ensure_owner_is_kept(&self, approval: &Approval) -> anyhow::Result<()> {
        if self.subject.owner.is_none() {
            return Ok(());
        }
        let trial = PostParams { dry_run: true, field_manager: None };
        let stored =
            self.cluster.api::<Approval>(self.target.namespace()).create(&trial, approval).await;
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

    pub(super) fn no_match(&self) -> String {
        let Subject { namespace, name, owner, .. } = &self.subject;
        let whom = match (name, owner) {
            (Some(name), _) => format!("{namespace}/{name}"),
            (_, Some(owner)) => {
                format!("with the owner {owner:?} in namespace {namespace} (which -n chooses)")
            }
            _ => format!("in namespace {namespace}"),
        };
        format!(
            "no Subscription {whom} has {}; correct the names, or give --in-advance for one that \
             is yet to come",
            self.scope.resolve(self.target.namespace())
        )
    }

    /// The Subscriptions in question; `None` if the user may not list them.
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

    /// The `Ready` condition of each.
    pub(super) async fn conditions(&self) -> Option<Vec<(Name, Condition)>> {
        let all = self.subscriptions().await?;
        Some(
            all.iter()
                .filter_map(|s| Some((name_of(s), s.status.as_ref()?.progress.ready()?.clone())))
                .collect(),
        )
    }

    /// Whether the one Subscription in question says that some Approval still refuses it. The user
    /// may have no right to see that Approval, if it is the portal's.
    pub(super) async fn is_still_refused(&self) -> bool {
        let conditions = self.conditions().await.filter(|_| self.subject.name.is_some());
        let is_unseen = |ready: &Condition| {
            ["Rejected", "SuspendedByPublisher"].contains(&ready.reason.as_str())
                && !self.approvals.iter().any(|known| names_approval(ready, known))
        };
        let refused = conditions.into_iter().flatten().find(|(_, ready)| is_unseen(ready));
        if let Some((name, ready)) = &refused {
            output::note(format!(
                "Subscription {name} is still refused. {}",
                output::plain(&ready.message)
            ));
        }
        refused.is_some()
    }

    pub(super) async fn note_other_obstacles(&self) {
        let Some(conditions) = self.conditions().await else { return };
        if conditions.is_empty() {
            output::note(format!(
                "No such Subscription asks for {} yet; the Approval will count once one does.",
                self.target
            ));
        }
        // The Approval's status can be written a moment before the Subscription's.
        let is_held_back = |ready: &Condition| {
            !ready.is_true()
                && !["AwaitingApproval", "Propagating"].contains(&ready.reason.as_str())
        };
        for (name, ready) in conditions.iter().filter(|(_, ready)| is_held_back(ready)) {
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
