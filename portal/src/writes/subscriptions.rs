//! A subscriber's changes: subscribing, renaming, cancelling and regenerating a key.

use jiff::{SignedDuration, Timestamp};
use keygate_crds::attribution::{self, Attribution, CANCELLED, KEYS_SHOWN, SHOWINGS_KEPT};
use keygate_snapshot::{KeySlot, Name};
use serde_json::{Value, json};

use super::{MAX_ATTEMPTS, ignore_missing, manifest, reference};
use crate::annotations::{self, CONSOLE_CALLS, PERSON, REQUESTER_EMAIL, REQUESTER_NAME};
use crate::decisions::ApproverAction;
use crate::directory::{DisplayState, Product, SubscriptionSummary};
use crate::portal::{Portal, Subscription};
use crate::rules::{self, SubscribeRefusal};
use crate::seal::digest_of;
use crate::visitor::Visitor;
use keygate_store::{Kind, Request, StoreError};

const REMEMBERED_CALLS: usize = 4;
/// One visitor's looks at the keys within this time are one entry in the history.
const ONE_SHOWING: SignedDuration = SignedDuration::from_mins(5);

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
        self.status.key(slot).is_some_and(|key| {
            let age = jiff::Timestamp::now().as_second() - key.created_at.as_second();
            self.spec.keys.regenerate.of(slot) > key.regenerated || key.regenerated > 0 && age < 30
        })
    }

    /// The value to write in `spec.keys.regenerate` to replace this key.
    pub(crate) fn next_regenerate_number(&self, slot: KeySlot) -> u64 {
        self.spec.keys.regenerate.next(slot, &self.status)
    }
}

fn signed(what: impl std::fmt::Display, visitor: &Visitor) -> String {
    format!("{what} {}", attribution::name(visitor.signature()))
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
        let lock = self.lock_owner(owner).await;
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
        if let Some(person) = visitor.person.as_ref().filter(|_| owner == visitor.own_owner()) {
            annotations[PERSON] = json!(person);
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
        annotations: Value,
    ) -> Result<(), StoreError> {
        let metadata = json!({"uid": subscription.metadata.uid, "annotations": annotations});
        let patch = json!({"metadata": metadata, "spec": spec});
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

    /// Links what the visitor's `sub` owns to their `person`, so that they keep it when `sub` changes.
    pub(crate) async fn link_owner(&self, visitor: &Visitor) -> Result<(), StoreError> {
        let Some(person) = &visitor.person else { return Ok(()) };
        let unlinked: Vec<_> = (self.directory.read().subscriptions.owned_by(&visitor.id))
            .filter(|summary| summary.person.as_deref() != Some(person))
            .map(|summary| summary.name.clone())
            .collect();
        for name in &unlinked {
            ignore_missing(self.annotate(visitor, "link", name, json!({PERSON: person})).await)?;
        }
        Ok(())
    }

    /// Records that the console is about to send the call `id`. Returns false if any replica has
    /// recorded that before.
    pub(crate) async fn claim_call(
        &self,
        subscription: &Name,
        id: &str,
    ) -> Result<bool, StoreError> {
        for _ in 0..MAX_ATTEMPTS {
            let subscription = self.subscription(subscription.name()).await?;
            let earlier =
                annotations::read(&subscription.metadata, CONSOLE_CALLS).unwrap_or_default();
            if earlier.split(' ').any(|sent| sent == id) {
                return Ok(false);
            }
            let latest = [id].into_iter().chain(earlier.split_whitespace()).take(REMEMBERED_CALLS);
            let latest = Vec::from_iter(latest).join(" ");
            match self.claim(&subscription, CONSOLE_CALLS, Some(&latest)).await {
                Err(StoreError::Conflict) => {}
                claimed => return claimed.map(|()| true),
            }
        }
        Err(StoreError::Conflict)
    }

    /// Records that the visitor is about to see the keys. They are not shown unless this succeeds.
    pub(crate) async fn note_keys_shown(
        &self,
        visitor: &Visitor,
        subscription: &Name,
    ) -> Result<(), StoreError> {
        let (now, who) = (Timestamp::now(), attribution::name(visitor.signature()));
        for _ in 0..MAX_ATTEMPTS {
            let subscription = self.subscription(subscription.name()).await?;
            let mut shown =
                Attribution::read(&subscription.metadata).unwrap_or_default().keys_shown;
            let keys = [&subscription.status.primary_key, &subscription.status.secondary_key];
            let newest_key = keys.into_iter().flatten().map(|key| key.created_at.as_second()).max();
            let is_noted = |(time, by): &(Timestamp, String)| {
                *by == who
                    && now.duration_since(*time) < ONE_SHOWING
                    && Some(time.as_second()) > newest_key
            };
            if shown.iter().any(is_noted) {
                return Ok(());
            }
            shown.insert(0, (now, who.clone()));
            let lines =
                shown.iter().take(SHOWINGS_KEPT).map(|(time, by)| format!("{time:.3} {by}"));
            match self
                .claim(&subscription, KEYS_SHOWN, Some(&Vec::from_iter(lines).join("\n")))
                .await
            {
                Err(StoreError::Conflict) => {}
                claimed => return claimed,
            }
        }
        Err(StoreError::Conflict)
    }

    pub(crate) async fn rename(
        &self,
        visitor: &Visitor,
        subscription: &Subscription,
        name: &str,
    ) -> Result<(), StoreError> {
        if subscription.spec.display_name == name {
            return Ok(());
        }
        self.patch_spec(visitor, "rename", subscription, json!({"displayName": name}), json!({}))
            .await
    }

    pub(crate) async fn cancel(
        &self,
        visitor: &Visitor,
        subscription: &Subscription,
    ) -> Result<(), StoreError> {
        match subscription.summary.state {
            DisplayState::Cancelled => Ok(()),
            _ => {
                let signed = json!({CANCELLED: signed(Timestamp::now(), visitor)});
                self.patch_spec(
                    visitor,
                    "cancel",
                    subscription,
                    json!({"state": "Cancelled"}),
                    signed,
                )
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
        let number = subscription.next_regenerate_number(slot);
        let keys = json!({"regenerate": {slot.as_str(): number}, "from": null});
        self.patch_spec(
            visitor,
            &format!("regenerate {}", slot.as_str()),
            subscription,
            json!({"keys": keys}),
            json!({attribution::regenerated(slot): signed(number, visitor)}),
        )
        .await
    }
}
