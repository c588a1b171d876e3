//! A subscriber's changes: subscribing, cancelling and regenerating a key.

use std::hash::{DefaultHasher, Hash, Hasher};

use keygate_snapshot::{KeySlot, Name};
use serde_json::{Value, json};

use super::approvals::ApproverAction;
use super::{ignore_missing, manifest, reference};
use crate::directory::{
    DisplayState, Product, REQUESTER_EMAIL, REQUESTER_NAME, SubscriptionSummary,
};
use crate::portal::{Portal, Subscription};
use crate::rules::{self, SubscribeRefusal};
use crate::seal::digest_of;
use crate::store::{Kind, Request, StoreError};
use crate::visitor::Visitor;

pub(crate) struct SubscribeRequest<'a> {
    pub product: &'a Product,
    pub owner: &'a str,
    pub display_name: &'a str,
    /// The form's random token, which is the same if one form is submitted twice.
    pub form_token: &'a str,
}

impl Subscription {
    /// Whether this key was regenerated in the last 30 seconds, or is about to be.
    pub(crate) fn is_just_replaced(&self, slot: KeySlot) -> bool {
        let key = [&self.status.primary_key, &self.status.secondary_key][slot.index()];
        key.as_ref().is_some_and(|key| {
            let age = jiff::Timestamp::now().as_second() - key.created_at.as_second();
            self.spec.keys.regenerate.of(slot) > key.regenerated || key.regenerated > 0 && age < 30
        })
    }

    /// The value to write in `spec.keys.regenerate` to replace this key.
    pub(crate) fn next_regenerate_number(&self, slot: KeySlot) -> u64 {
        self.spec.keys.regenerate.next(slot, &self.status)
    }
}

impl Portal {
    pub(crate) async fn subscribe(
        &self,
        visitor: &Visitor,
        request: SubscribeRequest<'_>,
    ) -> Result<Result<Name, SubscribeRefusal>, StoreError> {
        let SubscribeRequest { product, owner, display_name, form_token } = request;
        let name = Name::new(
            &self.namespace,
            &format!("sub-{}", digest_of(&[form_token, owner, display_name], 20)),
        );
        let mut hasher = DefaultHasher::new();
        owner.hash(&mut hasher);
        let lock = self.owner_locks[hasher.finish() as usize % self.owner_locks.len()].lock().await;
        let allowed = {
            let directory = self.directory.read();
            // A new Subscription must not inherit the Approvals of an earlier one with this name.
            if directory.subscriptions.get(&name).is_some()
                || directory.approvals.for_subscription(&product.name, &name).next().is_some()
            {
                return Ok(Ok(name));
            }
            rules::may_subscribe(
                &directory,
                visitor,
                owner,
                product,
                jiff::Timestamp::now().as_second(),
            )
        };
        match allowed {
            Err(refusal) => return Ok(Err(refusal)),
            Ok(Some(oldest)) => self.delete_ended(visitor, &oldest).await?,
            Ok(None) => {}
        }
        let mut annotations = json!({REQUESTER_NAME: visitor.name});
        if let Some(email) = &visitor.email {
            annotations[REQUESTER_EMAIL] = json!(email);
        }
        let spec = json!({"displayName": display_name, "owner": owner, "scope": {"product": reference(&product.name)}});
        let object = manifest(Kind::Subscription, &name, annotations, spec);
        match self
            .write(visitor, "subscribe", Kind::Subscription, &name, Request::Create(object))
            .await
        {
            Ok(()) | Err(StoreError::Conflict) => {}
            Err(StoreError::Missing) => {
                return Err(StoreError::Refused("the portal's namespace does not exist".into()));
            }
            Err(error) => return Err(error),
        }
        self.wait_until(|directory| directory.subscriptions.get(&name).is_some()).await;
        drop(lock);
        self.wait_until_settled(&name, |_| true).await;
        Ok(Ok(name))
    }

    async fn delete_ended(
        &self,
        visitor: &Visitor,
        ended: &SubscriptionSummary,
    ) -> Result<(), StoreError> {
        ignore_missing(
            self.write(visitor, "make room", Kind::Subscription, &ended.name, Request::Delete)
                .await,
        )?;
        let approval = self.approval_name(ended, ApproverAction::Approve);
        ignore_missing(
            self.write(visitor, "make room", Kind::Approval, &approval, Request::Delete).await,
        )
    }

    async fn patch_spec(
        &self,
        visitor: &Visitor,
        action: &str,
        subscription: &Subscription,
        spec: Value,
    ) -> Result<(), StoreError> {
        let patch = json!({"metadata": {"uid": subscription.metadata.uid}, "spec": spec});
        self.write(
            visitor,
            action,
            Kind::Subscription,
            &subscription.summary.name,
            Request::Patch(patch),
        )
        .await?;
        self.wait_until_settled(&subscription.summary.name, |current| {
            current.generation > subscription.summary.generation
        })
        .await;
        Ok(())
    }

    pub(crate) async fn cancel(
        &self,
        visitor: &Visitor,
        subscription: &Subscription,
    ) -> Result<(), StoreError> {
        match subscription.summary.state {
            DisplayState::Cancelled => Ok(()),
            _ => {
                self.patch_spec(visitor, "cancel", subscription, json!({"state": "Cancelled"}))
                    .await
            }
        }
    }

    /// A supplied key cannot be regenerated, so the patch removes `keys.from`. The other key stays
    /// as it is.
    pub(crate) async fn regenerate(
        &self,
        visitor: &Visitor,
        subscription: &Subscription,
        slot: KeySlot,
    ) -> Result<(), StoreError> {
        let keys = json!({"regenerate": {slot.as_str(): subscription.next_regenerate_number(slot)}, "from": null});
        self.patch_spec(
            visitor,
            &format!("regenerate {}", slot.as_str()),
            subscription,
            json!({"keys": keys}),
        )
        .await
    }
}
