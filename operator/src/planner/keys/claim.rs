//! Each key belongs to one Subscription, its holder. A key stays revoked if the holder regenerates
//! it, or replaces it while another Subscription waits for it. The write that replaces the key
//! records the key's digest on the holder's Secret.

use keygate_snapshot::{Key, KeyDigest, KeySlot, Name};

use super::KeyState;
use crate::planner::Planner;
use crate::planner::status::reason::{Readiness, Reason};
use crate::planner::subscriptions::holders::Claim;

impl Planner {
    /// Claims the Subscription's place and keys. If either key is revoked or belongs to another
    /// Subscription, this Subscription gains neither key, and the conflict is returned.
    pub(in crate::planner) fn claim_keys(
        &mut self,
        key_state: &mut KeyState,
        place: Option<Claim>,
    ) -> Option<Readiness> {
        let (name, mut taken) = (&key_state.object_ref.id.name, None);
        let mut wanted = Vec::with_capacity(3);
        for (slot, key) in KeySlot::BOTH.into_iter().zip(key_state.claims()) {
            let Some(key) = key else { continue };
            let claim = Claim::Key(key);
            if !self.holders.holds(name, &claim) {
                let is_revoked = self.secrets.revoked_by(&key).next().is_some();
                key_state.revoked[slot.index()] = is_revoked;
                if is_revoked || !self.holders.may_hold(name, &claim, 1) {
                    self.holders.wait(name, &claim);
                    taken = taken.or(Some(slot));
                }
            }
            wanted.push(claim);
        }
        wanted.retain(|claim| taken.is_none() || self.holders.holds(name, claim));
        // Until the Secret records the contested keys as revoked, holding them is all that keeps
        // another Subscription from getting them.
        wanted.extend(self.contested_keys(key_state).map(Claim::Key).chain(place));
        self.hold(name, wanted);
        let slot = taken?;
        let key = key_state.supplied()[slot.index()].as_ref().map(Key::digest);
        let is_own = key.is_some_and(|key| self.secrets.revoked_by(&key).any(|own| own == name));
        Some(if is_own { supplied_again(slot) } else { key_state.conflict(slot) })
    }

    /// The keys that the Subscription holds and must not release to a waiting Subscription. A key
    /// that both Subscriptions supply with `keys.from` may move between them.
    pub(super) fn contested_keys(&self, key_state: &KeyState) -> impl Iterator<Item = KeyDigest> {
        let name = &key_state.object_ref.id.name;
        let has_copy = |rival: &Name, key| {
            self.secrets
                .annotated_for(rival)
                .any(|(_, secret)| secret.digests().contains(&Some(key)))
        };
        self.holders.keys_of(name).filter(move |key| {
            let is_rival = |rival: &Name| {
                rival != name
                    && self.subscriptions.contains_key(rival)
                    && (key_state.spec.from.is_none() || has_copy(rival, *key))
            };
            self.holders.waiters(&Claim::Key(*key)).any(is_rival)
                && !self.secrets.revoked_by(key).any(|revoker| revoker == name)
        })
    }

    /// After a takeover, marks each Subscription that lacks a key as waiting for the keys in its
    /// Secrets. The holder may be visited before the Subscription with the copy, and has to know of
    /// the copy by then. The waiting Subscriptions are visited together, so that the oldest claim
    /// wins.
    pub(in crate::planner) fn restore_key_conflicts(&mut self) {
        for name in self.subscriptions.keys() {
            if self.holders.keys_of(name).count() < KeySlot::BOTH.len() {
                let stored =
                    self.secrets.annotated_for(name).flat_map(|(_, secret)| secret.digests());
                stored.flatten().for_each(|key| self.holders.wait(name, &Claim::Key(key)));
                self.queue.revisit_subscriptions([name]);
            }
        }
    }
}

/// As after a sync from Git, which puts back the `keys.from` that a regeneration has removed.
fn supplied_again(slot: KeySlot) -> Readiness {
    Reason::KeyConflict.because(format!(
        "spec.keys.from: it supplies a {} that this Subscription has revoked; \
         remove keys.from, in Git too, or supply a different key",
        slot.secret_entry()
    ))
}

impl KeyState<'_> {
    /// The message does not name the holder, which would tell someone who guessed a key whose key
    /// it is.
    fn conflict(&self, slot: KeySlot) -> Readiness {
        let remedy = match self.supplied()[slot.index()] {
            Some(_) => "supply a different key".into(),
            None => format!("delete Secret {} to get new keys", self.destination().name()),
        };
        Reason::KeyConflict.because(format!(
            "spec.keys: another Subscription holds the same key as this one's {}; {remedy}",
            slot.secret_entry()
        ))
    }

    /// The keys in the Subscription's Secret that are copies of a key that its holder has since
    /// replaced.
    pub(in crate::planner) fn revoked_copies(&self) -> impl Iterator<Item = KeyDigest> {
        let revoked = (0..2).filter(|at| self.revoked[*at]);
        revoked.filter_map(|at| self.digests()[at].filter(|key| self.claims()[at] == Some(*key)))
    }
}
