//! Every change that the portal makes. Each is logged with who made it. Callers check the right to it.

use std::hash::{DefaultHasher, Hash, Hasher};

use keygate_crds::v1alpha1::{ApprovalScope, ApprovalSpec, Subject};
use keygate_crds::{Decision, Reference};
use keygate_snapshot::{KeySlot, Name};
use serde_json::{Value, json};

use crate::directory::{Product, REQUESTER_EMAIL, REQUESTER_NAME, Standing, Summary};
use crate::portal::{Portal, Subscription};
use crate::rules::{self, Obstacle};
use crate::seal::digest_of;
use crate::store::{Failure, Kind, Request};
use crate::visitor::Visitor;

const VERSION: &str = "keygate.dev/v1alpha1";

pub(crate) struct Application<'a> {
    pub product: &'a Product,
    pub owner: &'a str,
    pub display_name: &'a str,
    /// Random, and the same if one form is sent twice.
    pub form: &'a str,
}

/// What an approver says of a subscription.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Verdict {
    Approve,
    Reject,
    Suspend,
    Resume,
    /// Rejects all of its owner's to the Product, present and future.
    Ban,
}

impl Subscription {
    /// Whether this key was regenerated within the last moments, or is about to be.
    pub(crate) fn is_just_replaced(&self, slot: KeySlot) -> bool {
        let key = [&self.status.primary_key, &self.status.secondary_key][slot.index()];
        key.as_ref().is_some_and(|key| {
            let age = jiff::Timestamp::now().as_second() - key.created_at.as_second();
            self.spec.keys.regenerate.of(slot) > key.regenerated || key.regenerated > 0 && age < 30
        })
    }

    /// The number that replaces a key.
    pub(crate) fn next_number(&self, slot: KeySlot) -> u64 {
        self.spec.keys.regenerate.next(slot, &self.status)
    }
}

impl Portal {
    async fn write(
        &self,
        by: &Visitor,
        action: &str,
        kind: Kind,
        name: &Name,
        request: Request,
    ) -> Result<(), Failure> {
        let outcome = self.store.ask(kind, name, request).await.map(drop);
        let (user, who, email) = (&by.id, &by.name, &by.email);
        match &outcome {
            Ok(()) => tracing::info!(user, who, email, "{action}: {kind} {name}"),
            Err(Failure::Missing | Failure::Conflict) => {}
            Err(error) => {
                tracing::warn!(user, who, email, %error, "cannot {action}: {kind} {name}")
            }
        }
        outcome
    }

    pub(crate) async fn subscribe(
        &self,
        by: &Visitor,
        asked: Application<'_>,
    ) -> Result<Result<Name, Obstacle>, Failure> {
        let Application { product, owner, display_name, form } = asked;
        let name = Name::new(
            &self.namespace,
            &format!("sub-{}", digest_of(&[form, owner, display_name], 20)),
        );
        let mut hasher = DefaultHasher::new();
        owner.hash(&mut hasher);
        let turn = self.turns[hasher.finish() as usize % self.turns.len()].lock().await;
        let verdict = {
            let directory = self.directory.read();
            // A name that was used before must not inherit what was said of it.
            if directory.subscriptions.get(&name).is_some()
                || directory.rulings.naming(&product.name, &name).next().is_some()
            {
                return Ok(Ok(name));
            }
            rules::may_subscribe(&directory, by, owner, product, jiff::Timestamp::now().as_second())
        };
        match verdict {
            Err(obstacle) => return Ok(Err(obstacle)),
            Ok(Some(oldest)) => self.make_room(by, &oldest).await?,
            Ok(None) => {}
        }
        let mut annotations = json!({REQUESTER_NAME: by.name});
        if let Some(email) = &by.email {
            annotations[REQUESTER_EMAIL] = json!(email);
        }
        let spec = json!({"displayName": display_name, "owner": owner, "scope": {"product": reference(&product.name)}});
        let object = manifest(Kind::Subscription, &name, annotations, spec);
        match self.write(by, "subscribe", Kind::Subscription, &name, Request::Create(object)).await
        {
            Ok(()) | Err(Failure::Conflict) => {}
            Err(Failure::Missing) => {
                return Err(Failure::Refused("the portal's namespace does not exist".into()));
            }
            Err(failure) => return Err(failure),
        }
        self.until(|directory| directory.subscriptions.get(&name).is_some()).await;
        drop(turn);
        self.settle(&name, |_| true).await;
        Ok(Ok(name))
    }

    async fn make_room(&self, by: &Visitor, ended: &Summary) -> Result<(), Failure> {
        gone(self.write(by, "make room", Kind::Subscription, &ended.name, Request::Delete).await)?;
        let approval = self.approval_name(ended, Verdict::Approve);
        gone(self.write(by, "make room", Kind::Approval, &approval, Request::Delete).await)
    }

    async fn settle(&self, name: &Name, is_done: impl Fn(&Summary) -> bool) {
        self.until(|directory| {
            directory.subscriptions.get(name).is_some_and(|s| s.is_settled && is_done(s))
        })
        .await;
    }

    async fn edit(
        &self,
        by: &Visitor,
        action: &str,
        of: &Subscription,
        spec: Value,
    ) -> Result<(), Failure> {
        let patch = json!({"metadata": {"uid": of.metadata.uid}, "spec": spec});
        self.write(by, action, Kind::Subscription, &of.summary.name, Request::Patch(patch)).await?;
        self.settle(&of.summary.name, |now| now.generation > of.summary.generation).await;
        Ok(())
    }

    pub(crate) async fn cancel(
        &self,
        by: &Visitor,
        subscription: &Subscription,
    ) -> Result<(), Failure> {
        match subscription.summary.standing {
            Standing::Cancelled => Ok(()),
            _ => self.edit(by, "cancel", subscription, json!({"state": "Cancelled"})).await,
        }
    }

    /// A supplied key cannot be regenerated, so `keys.from` goes. That leaves the other key as it is.
    pub(crate) async fn regenerate(
        &self,
        by: &Visitor,
        subscription: &Subscription,
        slot: KeySlot,
    ) -> Result<(), Failure> {
        let keys =
            json!({"regenerate": {slot.as_str(): subscription.next_number(slot)}, "from": null});
        self.edit(by, &format!("regenerate {}", slot.as_str()), subscription, json!({"keys": keys}))
            .await
    }

    /// A suspension is an Approval of its own, so that lifting it approves nobody.
    fn approval_name(&self, of: &Summary, verdict: Verdict) -> Name {
        let name = of.name.name();
        let short = name[..name.floor_char_boundary(200)].trim_end_matches('.');
        let digest = |about: &str, digits| digest_of(&[of.product.as_str(), about], digits);
        let name = match verdict {
            Verdict::Approve | Verdict::Reject => format!("{short}-{}", digest(name, 8)),
            Verdict::Suspend | Verdict::Resume => format!("{short}-{}-suspension", digest(name, 8)),
            Verdict::Ban => format!("ban-{}", digest(&of.owner, 32)),
        };
        Name::new(&self.namespace, &name)
    }

    pub(crate) async fn decide(
        &self,
        by: &Visitor,
        of: &Summary,
        verdict: Verdict,
        comment: &str,
    ) -> Result<(), Failure> {
        let action = format!("{verdict:?}").to_lowercase();
        let name = self.approval_name(of, verdict);
        let (decision, expected) = match verdict {
            Verdict::Approve => (Decision::Approved, None),
            Verdict::Reject | Verdict::Ban => (Decision::Rejected, Some(Standing::Rejected)),
            Verdict::Suspend => (Decision::Suspended, Some(Standing::Suspended)),
            Verdict::Resume => return self.resume(by, of, name, comment).await,
        };
        let (subject, mut annotations) = match verdict {
            Verdict::Ban => (
                Subject::owned_by(&self.namespace, &of.owner),
                json!({REQUESTER_NAME: of.requester}),
            ),
            _ => (Subject::named(&of.name), json!({})),
        };
        annotations["keygate.dev/decided-by"] = json!(by.email.as_ref().unwrap_or(&by.name));
        let mut spec = json!(ApprovalSpec::new(
            subject,
            ApprovalScope::Product(reference(&of.product)),
            decision
        ));
        spec["comment"] = json!(comment);
        let object = manifest(Kind::Approval, &name, annotations, spec);
        match self.write(by, &action, Kind::Approval, &name, Request::Create(object.clone())).await
        {
            Err(Failure::Conflict) => {
                self.write(by, &action, Kind::Approval, &name, Request::Patch(object)).await?
            }
            created => created?,
        }
        self.until(|directory| {
            directory.rulings.get(&name).is_some_and(|r| r.decision == decision)
        })
        .await;
        let is_unchanged = of.standing == Standing::Cancelled
            || expected.is_none() && of.standing == Standing::Active;
        self.settle(&of.name, |now| {
            is_unchanged || expected.map_or(now.standing != of.standing, |e| now.standing == e)
        })
        .await;
        Ok(())
    }

    /// Deletes the portal's suspensions of it. The comment takes the place of its approval's.
    async fn resume(
        &self,
        by: &Visitor,
        of: &Summary,
        usual: Name,
        comment: &str,
    ) -> Result<(), Failure> {
        let own: Vec<_> = {
            let directory = self.directory.read();
            directory
                .rulings
                .naming(&of.product, &of.name)
                .filter(|r| r.is_portals)
                .cloned()
                .collect()
        };
        let suspensions = own.iter().filter(|ruling| ruling.decision == Decision::Suspended);
        let others = suspensions.map(|ruling| &ruling.name).filter(|name| **name != usual);
        for name in others.chain([&usual]).collect::<Vec<_>>() {
            gone(self.write(by, "resume", Kind::Approval, name, Request::Delete).await)?;
        }
        if let Some(approval) =
            own.iter().find(|r| r.decision == Decision::Approved && !comment.is_empty())
        {
            let patch = Request::Patch(json!({"spec": {"comment": comment}}));
            gone(self.write(by, "comment", Kind::Approval, &approval.name, patch).await)?;
        }
        self.until(|directory| directory.rulings.get(&usual).is_none()).await;
        self.settle(&of.name, |now| now.standing != Standing::Suspended).await;
        Ok(())
    }

    pub(crate) async fn lift_ban(&self, by: &Visitor, ban: &Name) -> Result<(), Failure> {
        gone(self.write(by, "lift a ban", Kind::Approval, ban, Request::Delete).await)?;
        self.until(|directory| directory.rulings.get(ban).is_none()).await;
        Ok(())
    }
}

fn gone(outcome: Result<(), Failure>) -> Result<(), Failure> {
    outcome
        .or_else(|failure| if matches!(failure, Failure::Missing) { Ok(()) } else { Err(failure) })
}

fn reference(name: &Name) -> Reference {
    Reference { name: name.name().into(), namespace: Some(name.namespace().into()) }
}

fn manifest(kind: Kind, name: &Name, annotations: Value, spec: Value) -> Value {
    let metadata =
        json!({"namespace": name.namespace(), "name": name.name(), "annotations": annotations});
    json!({"apiVersion": VERSION, "kind": kind.to_string(), "metadata": metadata, "spec": spec})
}
