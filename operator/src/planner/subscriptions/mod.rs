//! A visit to a Subscription, which decides its state, its keys and its entry in the ledger.

mod approval;
pub(super) mod approval_index;
pub(super) mod entitlement;
mod history;
pub(super) mod holders;
pub(super) mod lost_keys;
pub(super) mod packed;

use std::sync::Arc;
use std::time::Duration;

use jiff::Timestamp;
use keygate_crds::{Condition, KeyStatus, SubscriptionSpec, SubscriptionStatus};
use keygate_snapshot::current::Entry;
use keygate_snapshot::{EntryId, KeyDigest, KeySlot, Name, Scope, State, SubscriptionEntry};

use self::approval_index::owner_name;
use self::entitlement::{Entitlement, EntitlementInput};
use self::history::HistoryInput;
use self::holders::Claim;
use self::lost_keys::KeysSeen;
use self::packed::PackedSubscription;
use super::keys::KeyState;
use super::object::{StatusWithHistory, SubscriptionObject};
use super::status::planned::{Notice, PlannedStatus, whole_seconds};
use super::status::reason::{Readiness, ReadinessClass, Reason};
use super::{Kind, ObjectId, ObjectRef, Planner};

const EXPIRY_NOTICE: Duration = Duration::from_secs(7 * 86_400);

impl Planner {
    pub(super) fn observe_subscription(
        &mut self,
        name: Name,
        new: Option<Box<SubscriptionObject>>,
    ) {
        let (old, mut new) =
            (self.subscriptions.get(&name).map(|old| old.unpack()), new.map(|new| *new));
        if self.settings.portal() != Some(name.namespace()) {
            new.iter_mut().for_each(|new| new.attribution = None);
        }
        if old.as_ref().map(|old| &old.uid) != new.as_ref().map(|new| &new.uid) {
            self.lost_keys.forget(&name);
        }
        if !old.as_ref().zip(new.as_ref()).is_some_and(|(old, new)| old.has_spec_of(new)) {
            let secrets_of = |object: &Option<SubscriptionObject>| {
                let Some(keys) = object.as_ref().map(|object| &object.spec.keys) else {
                    return vec![];
                };
                let source = keys.from.as_ref().map(|from| name.sibling(&from.secret_name));
                source.into_iter().chain([keys.secret(&name)]).collect()
            };
            let (before, after) = (secrets_of(&old), secrets_of(&new));
            for secret in before.iter().filter(|secret| !after.contains(secret)) {
                self.secrets.unlink(secret, &name, &mut self.outbox);
            }
            after.iter().for_each(|secret| self.secrets.link(secret.clone(), &name));
            for secret in before.iter().chain(&after) {
                self.queue.revisit_subscriptions(self.secrets.users(secret));
            }
            self.queue.revisit_subscriptions([&name]);
            self.reindex(&name, [&old, &new].map(|object| Some(&object.as_ref()?.spec)));
        }
        match new {
            Some(new) => self.subscriptions.insert(name, PackedSubscription::new(new)),
            None => self.subscriptions.remove(&name),
        };
    }

    /// Moves a Subscription from its old scope and owner to the new ones in the indexes, and queues
    /// the Approvals that apply to either.
    fn reindex(&mut self, name: &Name, specs: [Option<&SubscriptionSpec>; 2]) {
        let [before, after] =
            specs.map(|spec| spec.map(|spec| (spec.scope.resolve(name.namespace()), &spec.owner)));
        if before == after {
            return;
        }
        for (scope, owner) in before.iter().chain(&after) {
            let approvals = self.approvals.covering(name, owner, scope);
            approvals.for_each(|approval| self.queue.revisit(Kind::Approval, approval));
        }
        if let Some((scope, owner)) = before {
            self.subscribers.remove(scope, name);
            self.owned.remove(owner_name(name.namespace(), owner), name);
        }
        if let Some((scope, owner)) = after {
            self.subscribers.add(scope, name);
            if !owner.is_empty() {
                self.owned.add(owner_name(name.namespace(), owner), name);
            }
        }
    }

    pub(super) fn plan_subscription(&mut self, name: &Name) {
        if self.catalog.unreadable.contains(name) {
            return self.refuse_keys(name);
        }
        let Some((name, packed)) = self.subscriptions.get_key_value(name) else {
            self.hold(name, Vec::new());
            self.ledger.set(&EntryId::Subscription(name.clone()), None);
            return self.forget(Kind::Subscription, name);
        };
        // Use the map's own copy of the name, so that every clone shares one allocation.
        self.visit(&name.clone(), &packed.unpack());
    }

    /// Makes gateways refuse the Subscription's keys. The Subscription keeps its keys and its
    /// place.
    fn refuse_keys(&mut self, name: &Name) {
        let id = EntryId::Subscription(name.clone());
        if let Some(Entry::Subscription(entry)) = self.ledger.get(&id)
            && entry.state == State::Active
        {
            let keeps_place = matches!(entry.scope, Scope::Product(_));
            let closed =
                SubscriptionEntry { state: State::Submitted, keeps_place, ..(**entry).clone() };
            self.ledger.set(&id, Some(Entry::Subscription(Arc::new(closed))));
        }
    }

    fn visit(&mut self, name: &Name, object: &SubscriptionObject) {
        let id = ObjectId { kind: Kind::Subscription, name: name.clone() };
        let object_ref = ObjectRef { id, uid: object.uid.clone() };
        let entry_id = EntryId::Subscription(name.clone());
        let earlier = match self.ledger.get(&entry_id) {
            Some(Entry::Subscription(earlier)) => Some(earlier.clone()),
            _ => None,
        };
        let scope = object.spec.scope.resolve(name.namespace());

        let mut entitlement = self.entitlement(name, object, &scope);
        let place = self.find_place(name, object, &scope, &mut entitlement);
        let had_keys = earlier.as_ref().is_some_and(|earlier| earlier.keys != [None; 2]);
        let in_use = had_keys || object.status.present.secret_name.is_some();
        let mut key_state = self.find_keys(&object_ref, object, in_use);
        let keeps_place = place.is_some();
        let conflict = self.claim_keys(&mut key_state, place);
        let error = key_state.source_error().or(conflict.as_ref());

        // Until the `keys.from` Secret has been read, only keys that were admitted before are
        // admitted.
        let trusted = |key| {
            key_state.is_source_known()
                || earlier.as_ref().is_some_and(|e| e.keys.contains(&Some(key)))
        };
        let was_active = earlier.as_ref().is_some_and(|earlier| earlier.state == State::Active);
        let digests = key_state.digests();
        let keys = KeySlot::BOTH.map(|slot| {
            let key =
                digests[slot.index()].filter(|key| self.holders.holds(name, &Claim::Key(*key)));
            key.filter(|key| trusted(*key) && !key_state.is_replacement_refused(slot, self))
        });
        let usable = error.is_none()
            && key_state.own.is_some()
            && (key_state.is_source_known() || was_active);
        let state = match entitlement.state {
            State::Active if !usable => State::Submitted,
            state => state,
        };
        let history = key_state.own.as_ref().and_then(|(_, secret)| secret.history());
        let entry = SubscriptionEntry {
            name: name.clone(),
            scope,
            state,
            keys,
            start: history.map_or(0, |history| history.start.as_second()),
            expires_at: entitlement.expires_at.map(|end| end.as_millisecond()),
            owner: object.spec.owner.as_str().into(),
            keeps_place: keeps_place && state != State::Active,
        };
        let mut status = status_of(&entry, &key_state);
        // A Subscription that holds a place but cannot get keys is published too, since only the
        // entry tells the next leader about the place.
        let is_stuck =
            || keeps_place && (error.is_some() || key_state.secret_error(self).is_some());
        let is_worth_publishing = earlier.is_some() || key_state.own.is_some() || is_stuck();
        self.ledger
            .set(&entry_id, is_worth_publishing.then(|| Entry::Subscription(Arc::new(entry))));

        let may_write = (conflict.is_none() || key_state.revoked_copies().next().is_some())
            && object.parse_error.is_none();
        let may_rotate = matches!(entitlement.state, State::Active | State::Suspended);
        let delivery = self.sync_key_secret(
            &key_state,
            self.delivery(&entry_id),
            may_write,
            may_rotate && conflict.is_none(),
        );
        let rotation =
            history.and_then(|h| h.next_rotation(&object.spec.keys)).filter(|_| may_rotate);
        status.next_rotation = rotation.map(whole_seconds);

        let end = entitlement.expires_at.filter(|_| state != State::Cancelled);
        let notice = end.and_then(|end| end.checked_sub(EXPIRY_NOTICE).ok());
        for time in [rotation, notice, end].into_iter().flatten().filter(|time| *time > self.now) {
            self.queue.alarm(&object_ref.id, time);
        }
        let key_error = error.cloned().or_else(|| key_state.secret_error(self));
        let mut readiness = readiness(entitlement, state, key_error);
        let set_back = key_state.set_back_notice(&object.status.present.progress);
        // Argo CD and the CLI show only the `Ready` message, so the notice is repeated there.
        if let Some(notice) =
            set_back.as_ref().filter(|_| object.spec.keys.regenerate != Default::default())
        {
            readiness =
                readiness.reason.because(format!("{}. {}", readiness.message, notice.message));
        }
        // If the Secret cannot be read or written, waiting for it would never end, so the error is
        // reported without that wait.
        let delivery = match readiness.reason {
            Reason::SecretRefused | Reason::SecretUnavailable => self.delivery(&entry_id),
            _ => delivery,
        };
        let published = earlier.filter(|_| object.status.present.secret_name.is_some());
        let published = published.map_or([None; 2], |earlier| earlier.keys);
        let status =
            self.with_history(name, object, status, readiness.reason, (&key_state, published));
        let mut planned = PlannedStatus::new(name, object, status, readiness);
        let soon = end.filter(|end| notice <= Some(self.now) && self.now < *end);
        planned.notices.extend(soon.map(expiring).into_iter().chain(set_back));
        self.report(planned, delivery);
    }

    /// `published` are the keys that the gateways were last given.
    fn with_history(
        &mut self,
        name: &Name,
        object: &SubscriptionObject,
        wanted: SubscriptionStatus,
        reason: Reason,
        (key_state, published): (&KeyState, [Option<KeyDigest>; 2]),
    ) -> StatusWithHistory {
        let (StatusWithHistory { present: found, history }, now) = (&object.status, self.now);
        let (stored, replaced) = (key_state.digests(), key_state.replaced());
        let lost =
            self.lost_keys.update(name, &KeysSeen { published, stored, replaced, history, now });
        let scope = object.spec.scope.resolve(name.namespace());
        let approval =
            self.approvals.strictest(name, &object.spec.owner, &scope).map(|(name, _)| name);
        // Whoever can write a Subscription may be able to write an Approval beside it.
        let is_out_of_reach = |approval: &&Name| {
            approval.namespace() != name.namespace()
                || self.settings.portal() == Some(name.namespace())
        };
        let input = HistoryInput {
            history,
            found,
            wanted: &wanted,
            reason,
            attribution: object.attribution.as_deref(),
            is_decided: approval.is_some(),
            decided: approval.filter(is_out_of_reach).and_then(|approval| {
                self.approvals.all[approval].attribution.as_ref()?.decided.as_ref()
            }),
            replaced_keys: [replaced, &lost].concat(),
            now,
        };
        StatusWithHistory { history: input.next_history(), present: wanted }
    }

    fn entitlement(&self, name: &Name, object: &SubscriptionObject, scope: &Scope) -> Entitlement {
        let input = EntitlementInput {
            name,
            object,
            scope,
            terms: self.catalog.terms(scope),
            unreadable: &self.catalog.unreadable,
            approval: self.approvals.strictest(name, &object.spec.owner, scope),
            labels: self.namespaces.get(name.namespace()),
            in_admin_namespace: self.settings.is_admin(name.namespace()),
            in_portal_namespace: self.settings.portal() == Some(name.namespace()),
            now: self.now,
        };
        input.evaluate()
    }

    /// Returns the Subscription's place under `subscriptionsLimit`. A suspended Subscription takes
    /// a place too, or its consumer could just create another Subscription.
    fn find_place(
        &mut self,
        name: &Name,
        object: &SubscriptionObject,
        scope: &Scope,
        entitlement: &mut Entitlement,
    ) -> Option<Claim> {
        let needs_place = matches!(entitlement.state, State::Active | State::Suspended);
        let place = Claim::place(name, scope, &object.spec.owner, self.settings.portal())?;
        if !needs_place {
            let is_kept = entitlement.readiness.reason == Reason::NamespaceUnreadable;
            return (is_kept && self.holders.holds(name, &place)).then_some(place);
        }
        let limit = self.catalog.terms(scope)?.limit.unwrap_or(u32::MAX);
        if self.holders.may_hold(name, &place, limit) {
            return Some(place);
        }
        if entitlement.readiness.reason != Reason::SuspendedByPublisher {
            entitlement.state = State::Submitted;
            entitlement.readiness = Reason::LimitReached.because(format!(
                "spec.scope: {scope} has a subscriptionsLimit of {limit}, which is reached; \
                 cancel or delete another Subscription"
            ));
        }
        None
    }
}

fn expiring(end: Timestamp) -> Notice {
    let message = format!("Its keys stop working at {end}; move spec.expiresAt to keep them");
    Notice { kind: Condition::EXPIRING, reason: "ExpiresSoon", message, warns: true }
}

/// The readiness to report. An ended Subscription or a stalled entitlement comes before an error
/// with the keys.
fn readiness(entitlement: Entitlement, state: State, key_error: Option<Readiness>) -> Readiness {
    let is_over = matches!(state, State::Cancelled | State::Expired | State::Rejected);
    match key_error {
        Some(key_error) if !is_over && !entitlement.readiness.is(ReadinessClass::Stalled) => {
            key_error
        }
        _ if state != entitlement.state => Reason::Propagating.because("Its keys are on their way"),
        _ => entitlement.readiness,
    }
}

fn status_of(entry: &SubscriptionEntry, key_state: &KeyState) -> SubscriptionStatus {
    let short = |kind: &str, name: &Name| match name.namespace() == entry.name.namespace() {
        true => format!("{kind}/{}", name.name()),
        false => format!("{kind}/{name}"),
    };
    let history = key_state.own.as_ref().and_then(|(_, secret)| secret.history());
    let [primary_key, secondary_key] = KeySlot::BOTH.map(|slot| {
        let origin = history?.keys[slot.index()];
        let created_at = whole_seconds(origin.created);
        Some(KeyStatus { created_at, regenerated: origin.regenerated, supplied: origin.supplied })
    });
    SubscriptionStatus {
        progress: Default::default(),
        state: Some(entry.state),
        scope: match &entry.scope {
            Scope::Product(name) => short("product", name),
            Scope::Api(name) => short("api", name),
            Scope::AllApis => "allApis".into(),
        },
        secret_name: key_state.own.as_ref().map(|(name, _)| name.name().into()),
        secret_version: key_state.own.as_ref().map(|(_, secret)| secret.version.to_string()),
        primary_key,
        secondary_key,
        current_key: history.map(|history| history.current),
        next_rotation: None,
    }
}
