use std::collections::HashMap;
use std::sync::Arc;

use keygate_snapshot::{KeyDigest, Name, Scope, State, SubscriptionEntry};

use crate::planner::name_index::NameIndex;

/// Something that subscriptions compete for.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(in crate::planner) enum Claim {
    Key(KeyDigest),
    /// One of a tenant's places under a Product's `subscriptionsLimit`. The names are the
    /// Product's, then the tenant's.
    Place(Arc<[Name; 2]>),
}

impl Claim {
    pub(in crate::planner) fn place(
        subscription: &Name,
        scope: &Scope,
        owner: &str,
        portal: Option<&str>,
    ) -> Option<Self> {
        let Scope::Product(product) = scope else { return None };
        let tenant = scope.tenant(subscription, owner, portal);
        Some(Self::Place(Arc::new([product.clone(), tenant])))
    }
}

/// Which Subscriptions hold each claim, and which wait for it. A holder keeps a claim for as long
/// as the holder asks for it.
#[derive(Default)]
pub(in crate::planner) struct Holders {
    holders: HashMap<Claim, u32>,
    held_by: HashMap<Name, Box<[Claim]>>,
    waiting: NameIndex<Claim>,
}

impl Holders {
    pub(in crate::planner) fn reserve(&mut self, subscriptions: usize) {
        self.holders.reserve(2 * subscriptions);
        self.held_by.reserve(subscriptions);
    }

    /// Restores the claims that a published entry shows.
    pub(in crate::planner) fn restore(&mut self, entry: &SubscriptionEntry, portal: Option<&str>) {
        let place = Claim::place(&entry.name, &entry.scope, &entry.owner, portal)
            .filter(|_| entry.state == State::Active || entry.keeps_place);
        let keys = entry.keys.into_iter().flatten().map(Claim::Key);
        self.hold(&entry.name, keys.chain(place).collect());
    }

    pub(in crate::planner) fn holds(&self, name: &Name, claim: &Claim) -> bool {
        self.held_by.get(name).is_some_and(|held| held.contains(claim))
    }

    /// Whether `name` may hold `claim`, which allows `limit` holders. If not, `name` is recorded as
    /// waiting.
    pub(in crate::planner) fn may_hold(&mut self, name: &Name, claim: &Claim, limit: u32) -> bool {
        let may = self.holds(name, claim) || self.holders.get(claim).copied().unwrap_or(0) < limit;
        if !may {
            self.wait(name, claim);
        }
        may
    }

    pub(in crate::planner) fn wait(&mut self, name: &Name, claim: &Claim) {
        self.waiting.add(claim.clone(), name);
    }

    /// The Subscriptions that were refused `claim` since a holder last released it.
    pub(in crate::planner) fn waiters(&self, claim: &Claim) -> impl Iterator<Item = &Name> {
        self.waiting.of(claim)
    }

    pub(in crate::planner) fn keys_of(&self, name: &Name) -> impl Iterator<Item = KeyDigest> {
        let held = self.held_by.get(name).into_iter().flatten();
        held.filter_map(|claim| if let Claim::Key(key) = claim { Some(*key) } else { None })
    }

    /// Replaces the claims that `name` holds. Returns the Subscriptions that waited for a claim
    /// that `name` has now released.
    pub(in crate::planner) fn hold(&mut self, name: &Name, mut claims: Vec<Claim>) -> Vec<Name> {
        claims.sort();
        claims.dedup();
        let before = self.held_by.remove(name).unwrap_or_default();
        for claim in claims.iter().filter(|claim| !before.contains(claim)) {
            *self.holders.entry(claim.clone()).or_default() += 1;
        }
        // All holders of a place share one allocation.
        for claim in claims.iter_mut().filter(|claim| matches!(claim, Claim::Place(_))) {
            *claim = self.holders.get_key_value(claim).map_or(&*claim, |(first, _)| first).clone();
        }
        let mut waiters = Vec::new();
        for claim in before.iter().filter(|claim| !claims.contains(claim)) {
            if let Some(holders @ 2..) = self.holders.remove(claim) {
                self.holders.insert(claim.clone(), holders - 1);
            }
            for waiter in self.waiting.of(claim).cloned().collect::<Vec<_>>() {
                self.waiting.remove(claim.clone(), &waiter);
                waiters.push(waiter);
            }
        }
        if !claims.is_empty() {
            self.held_by.insert(name.clone(), claims[..].into());
        }
        waiters
    }
}
