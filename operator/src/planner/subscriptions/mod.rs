//! A visit to a Subscription: the state that it has a right to, its keys, and its entry.

pub(super) mod approval;
pub(super) mod entitlement;
pub(super) mod holders;
pub(super) mod packed;

use std::sync::Arc;
use std::time::Duration;

use jiff::Timestamp;
use keygate_crds::{Condition, KeyStatus, SubscriptionSpec, SubscriptionStatus};
use keygate_snapshot::current::Entry;
use keygate_snapshot::{EntryId, KeySlot, Name, Scope, State, SubscriptionEntry};

use self::approval::owner_name;
use self::entitlement::{Application, Entitlement};
use self::holders::Claim;
use self::packed::Packed;
use super::keys::KeyState;
use super::object::SubscriptionObject;
use super::status::reason::{Outlook, Readiness, Reason};
use super::status::{Judged, Notice, whole_seconds};
use super::{Kind, ObjectId, Planner, Subject};

const EXPIRY_NOTICE: Duration = Duration::from_secs(7 * 86_400);

impl Planner {
    pub(super) fn observe_subscription(
        &mut self,
        name: Name,
        new: Option<Box<SubscriptionObject>>,
    ) {
        let (old, new) =
            (self.subscriptions.get(&name).map(|old| old.unpack()), new.map(|new| *new));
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
            self.refile(&name, [&old, &new].map(|object| Some(&object.as_ref()?.spec)));
        }
        match new {
            Some(new) => self.subscriptions.insert(name, Packed::new(new)),
            None => self.subscriptions.remove(&name),
        };
    }

    /// Moves it to another scope and owner in the indexes, and tells the Approvals about either.
    fn refile(&mut self, name: &Name, specs: [Option<&SubscriptionSpec>; 2]) {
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
        if self.catalog.unreadable.has(name) {
            return self.close(name);
        }
        let Some((name, packed)) = self.subscriptions.get_key_value(name) else {
            self.hold(name, Vec::new());
            self.ledger.set(&EntryId::Subscription(name.clone()), None);
            return self.forget(Kind::Subscription, name);
        };
        // The map's own name, so that whatever keeps it shares its text.
        self.visit(&name.clone(), &packed.unpack());
    }

    /// Refuses its keys, and leaves it all that it holds.
    fn close(&mut self, name: &Name) {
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
        let subject = Subject { id, uid: object.uid.clone() };
        let entry_id = EntryId::Subscription(name.clone());
        let earlier = match self.ledger.get(&entry_id) {
            Some(Entry::Subscription(earlier)) => Some(earlier.clone()),
            _ => None,
        };
        let scope = object.spec.scope.resolve(name.namespace());

        let mut entitlement = self.entitlement(name, object, &scope);
        let place = self.find_place(name, object, &scope, &mut entitlement);
        let had_keys = earlier.as_ref().is_some_and(|earlier| earlier.keys != [None; 2]);
        let in_use = had_keys || object.status.secret_name.is_some();
        let mut key_state = self.find_keys(&subject, object, in_use);
        let keeps_place = place.is_some();
        let conflict = self.claim_keys(&mut key_state, place);
        let fault = key_state.source_fault().or(conflict.as_ref());

        // Until `keys.from` has been read, nothing is admitted that was not admitted before.
        let trusted = |key| {
            key_state.is_source_known()
                || earlier.as_ref().is_some_and(|e| e.keys.contains(&Some(key)))
        };
        let was_active = earlier.as_ref().is_some_and(|earlier| earlier.state == State::Active);
        let digests = key_state.digests();
        let keys = KeySlot::BOTH.map(|slot| {
            let key =
                digests[slot.index()].filter(|key| self.holders.holds(name, &Claim::Key(*key)));
            key.filter(|key| trusted(*key) && !key_state.is_overdue(slot, self))
        });
        let usable = fault.is_none()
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
        // Only its entry tells the next leader of a place that it holds while it cannot get keys.
        let is_stuck = || keeps_place && (fault.is_some() || key_state.trouble(self).is_some());
        let is_worth_publishing = earlier.is_some() || key_state.own.is_some() || is_stuck();
        self.ledger
            .set(&entry_id, is_worth_publishing.then(|| Entry::Subscription(Arc::new(entry))));

        let may_write = (conflict.is_none() || key_state.revoked_copies().next().is_some())
            && object.unreadable.is_none();
        let may_rotate = matches!(entitlement.state, State::Active | State::Suspended);
        let delivery = self.keep_keys(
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
            self.queue.alarm(&subject.id, time);
        }
        let trouble = fault.cloned().or_else(|| key_state.trouble(self));
        let mut readiness = readiness(entitlement, state, trouble);
        let set_back = key_state.set_back(&object.status.progress);
        // Argo CD and the commands show this message alone.
        if let Some(notice) =
            set_back.as_ref().filter(|_| object.spec.keys.regenerate != Default::default())
        {
            readiness =
                readiness.reason.because(format!("{}. {}", readiness.message, notice.message));
        }
        // A lookup that cannot be made will not end the wait, so it is reported.
        let delivery = match readiness.reason {
            Reason::SecretRefused | Reason::SecretUnavailable => self.delivery(&entry_id),
            _ => delivery,
        };
        let mut judged = Judged::new(name, object, status, readiness);
        let soon = end.filter(|end| notice <= Some(self.now) && self.now < *end);
        judged.notices.extend(soon.map(expiring).into_iter().chain(set_back));
        self.report(judged, delivery);
    }

    fn entitlement(&self, name: &Name, object: &SubscriptionObject, scope: &Scope) -> Entitlement {
        let application = Application {
            name,
            object,
            scope,
            offer: self.catalog.offer(scope),
            unreadable: &self.catalog.unreadable,
            approval: self.approvals.strictest(name, &object.spec.owner, scope),
            labels: self.namespaces.get(name.namespace()),
            in_admin_namespace: self.settings.is_admin(name.namespace()),
            in_portal_namespace: self.settings.portal() == Some(name.namespace()),
            now: self.now,
        };
        application.judge()
    }

    /// A suspended subscription has a place too, or its consumer could just make another.
    fn find_place(
        &mut self,
        name: &Name,
        object: &SubscriptionObject,
        scope: &Scope,
        entitlement: &mut Entitlement,
    ) -> Option<Claim> {
        let needs_one = matches!(entitlement.state, State::Active | State::Suspended);
        let place = Claim::place(name, scope, &object.spec.owner, self.settings.portal())?;
        if !needs_one {
            let is_kept = entitlement.readiness.reason == Reason::NamespaceUnreadable;
            return (is_kept && self.holders.holds(name, &place)).then_some(place);
        }
        let limit = self.catalog.offer(scope)?.limit.unwrap_or(u32::MAX);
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

    pub(super) fn hold(&mut self, name: &Name, claims: Vec<Claim>) {
        let woken = self.holders.hold(name, claims);
        self.queue.revisit_subscriptions(&woken);
    }
}

fn expiring(end: Timestamp) -> Notice {
    let message = format!("Its keys stop working at {end}; move spec.expiresAt to keep them");
    Notice { kind: Condition::EXPIRING, reason: "ExpiresSoon", message, warns: true }
}

/// What stands most in the way: the entitlement, then trouble with the keys.
fn readiness(entitlement: Entitlement, state: State, trouble: Option<Readiness>) -> Readiness {
    let is_over = matches!(state, State::Cancelled | State::Expired | State::Rejected);
    match trouble {
        Some(trouble) if !is_over && !entitlement.readiness.is(Outlook::Stalled) => trouble,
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
