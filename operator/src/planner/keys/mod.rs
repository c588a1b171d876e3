//! A Subscription's keys. `find` locates the keys, `claim` decides which of them the Subscription
//! holds, and `sync` writes their Secret.

mod claim;
mod find;
pub(super) mod key_secret;
mod rotation;
pub(super) mod secret_cache;
mod secret_lookup;
mod sync;

use std::sync::Arc;

use keygate_crds::{Condition, Keys, Progress};
use keygate_snapshot::{Key, KeyDigest, KeySlot, Name};

pub(super) use self::rotation::ReplacedKey;
use self::rotation::{KeyHistory, OptionalKeys, RotationInput};
use super::status::planned::Notice;
use super::status::reason::{Readiness, Reason};
use super::writes::Urgency;
use super::{CallError, ObjectRef, Planner, SecretView, TaskId};

/// One Subscription's keys as a visit found them: the Secret that stores them, and the Secret that
/// supplies them.
pub(super) struct KeyState<'a> {
    object_ref: &'a ObjectRef,
    spec: &'a Keys,
    urgency: Urgency,
    /// The Secret that the spec names.
    target: Name,
    target_state: TargetState,
    /// The Secret that holds the keys now. This is `target`, unless the keys have yet to move
    /// there.
    pub own: Option<(Name, Arc<SecretView>)>,
    source: SourceState,
    /// For each slot, whether another Subscription has revoked the key that this Subscription
    /// claims.
    revoked: [bool; 2],
}

enum TargetState {
    Unknown,
    Free,
    Own,
    /// The Secret belongs to a deleted Subscription, or is being deleted.
    Stale(Arc<SecretView>),
    Taken(Readiness),
}

enum SourceState {
    Unknown,
    /// The supplied keys. Both are `None` if the spec has no `keys.from`.
    Known(OptionalKeys),
    Unusable(Readiness),
}

const NO_KEYS: &OptionalKeys = &[None, None];

impl KeyState<'_> {
    fn stored(&self) -> &OptionalKeys {
        self.own.as_ref().map_or(NO_KEYS, |(_, secret)| &secret.keys)
    }

    fn supplied(&self) -> &OptionalKeys {
        if let SourceState::Known(supplied) = &self.source { supplied } else { NO_KEYS }
    }

    pub(super) fn is_source_known(&self) -> bool {
        !matches!(self.source, SourceState::Unknown)
    }

    /// The error in `keys.from`, if any. With such an error, none of the Subscription's keys is
    /// admitted.
    pub(super) fn source_error(&self) -> Option<&Readiness> {
        if let SourceState::Unusable(error) = &self.source { Some(error) } else { None }
    }

    /// The key that the Subscription claims in each slot: the supplied key, or else the stored key.
    fn claims(&self) -> [Option<KeyDigest>; 2] {
        [0, 1]
            .map(|at| self.supplied()[at].as_ref().or(self.stored()[at].as_ref()).map(Key::digest))
    }

    pub(super) fn digests(&self) -> [Option<KeyDigest>; 2] {
        self.own.as_ref().map_or([None; 2], |(_, secret)| secret.digests())
    }

    fn history(&self) -> Option<&KeyHistory> {
        self.own.as_ref().and_then(|(_, secret)| secret.history())
    }

    pub(super) fn replaced(&self) -> &[ReplacedKey] {
        self.history().map_or(&[], |history| &history.replaced)
    }

    /// If `keys.regenerate` has been lowered, a notice that gives the number that would replace the
    /// key.
    pub(super) fn set_back_notice(&self, found: &Progress) -> Option<Notice> {
        let (history, reported) = (self.history()?, found.condition(Condition::SET_BACK));
        let notes = KeySlot::BOTH.into_iter().filter_map(|slot| {
            let (asked, origin) = (self.spec.regenerate.of(slot), history.keys[slot.index()]);
            let (slot, used) = (slot.as_str(), origin.regenerated);
            let remedy =
                || format!("set it to {} to replace the {slot} key", used.saturating_add(1));
            // The notice stays if the number is raised only to the value that was used, which
            // replaces no key either.
            let is_set_back = asked < used
                || asked == used
                    && reported.is_some_and(|reported| reported.message.contains(&remedy()));
            (is_set_back && !origin.supplied).then(|| {
                format!(
                    "spec.keys.regenerate.{slot} is {asked}, and {used} was used before; {}",
                    remedy()
                )
            })
        });
        let message = notes.collect::<Vec<_>>().join(". ");
        let (kind, reason) = (Condition::SET_BACK, "RegenerateIgnored");
        (!message.is_empty()).then_some(Notice { kind, reason, message, warns: true })
    }

    fn rotation_input(
        &self,
        planner: &Planner,
        enforced: bool,
        may_rotate: bool,
    ) -> RotationInput<'_> {
        RotationInput {
            spec: self.spec,
            stored: self.stored(),
            history: self.history(),
            revoked: self.revoked,
            supplied: self.supplied(),
            enforced,
            may_rotate,
            now: planner.now,
        }
    }

    /// The Secret to write the keys to. The keys stay in their current Secret if the target is
    /// taken.
    fn destination(&self) -> &Name {
        match (&self.target_state, &self.own) {
            (TargetState::Taken(_), Some((own, _))) => own,
            _ => &self.target,
        }
    }

    /// Whether the key is due for replacement and the API server has refused the write to the
    /// Secret. Such a key stops working even though it is still in the Secret.
    pub(super) fn is_replacement_refused(&self, slot: KeySlot, planner: &Planner) -> bool {
        let error = planner.outbox.last_error(&TaskId::Secret(self.destination().clone()));
        matches!(error, Some(CallError::Refused(_)))
            && self.rotation_input(planner, false, false).cause(slot).is_some()
    }

    /// The error, if any, that keeps the Secret from matching the spec.
    pub(super) fn secret_error(&self, planner: &Planner) -> Option<Readiness> {
        if let TargetState::Taken(conflict) = &self.target_state {
            return Some(conflict.clone());
        }
        if matches!(&self.target_state, TargetState::Stale(secret) if secret.deleting) {
            return Some(Reason::SecretUnavailable.because(format!(
                "Secret {} is deleted, and new keys come once its finalizers are done or removed",
                self.target
            )));
        }
        let source = self.spec.from.as_ref().map(|from| self.target.sibling(&from.secret_name));
        let tasks = [
            ("write", TaskId::Secret as fn(Name) -> TaskId, Some(&self.target)),
            ("read", TaskId::Fetch, Some(&self.target)),
            ("read", TaskId::Fetch, source.as_ref()),
        ];
        let failed = tasks.into_iter().find_map(|(verb, task, secret)| {
            let (reason, error) = match planner.outbox.last_error(&task(secret?.clone()))? {
                CallError::Refused(error) => (Reason::SecretRefused, error),
                CallError::Unavailable(error) if self.own.is_none() => {
                    (Reason::SecretUnavailable, error)
                }
                CallError::Unavailable(_) | CallError::Outdated => return None,
            };
            Some(reason.because(format!("The operator cannot {verb} Secret {}: {error}", secret?)))
        });
        failed.or_else(|| {
            let slot = self.rotation_input(planner, false, false).regenerate_on_supplied_key()?;
            Some(Reason::SuppliedKey.because(format!(
                "spec.keys.regenerate.{}: a supplied key is not regenerated; \
                 change {} in Secret {}, or lower the number again",
                slot.as_str(),
                slot.secret_entry(),
                source?.name(),
            )))
        })
    }
}
