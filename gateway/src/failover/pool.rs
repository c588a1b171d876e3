//! The backends that share one name's calls, and the choice among them.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::{Duration, Instant};

use keygate_snapshot::ServiceUrl;
use keygate_snapshot::current::Retry;
use keygate_snapshot::request::BackendAuth;

use super::budget::RetryBudget;
use super::health::{Health, Pass};
use crate::backend::Upstream;
use crate::issuers::AccessToken;

/// A prime above any sum of weights. Steps of this size visit each position once in a round, and
/// spread a heavy member's calls over that round.
const STRIDE: u64 = 7919;

/// A backend, and the credentials that the gateway presents to it.
pub(crate) struct Target {
    /// Its position in the Api's `backends`, and its name there. The Api's own has neither.
    pub position: Option<usize>,
    pub name: String,
    pub upstream: Arc<Upstream>,
    pub url: ServiceUrl,
    pub is_http2: bool,
    pub auth: Option<Box<BackendAuth>>,
    pub token: Option<Arc<AccessToken>>,
    pub health: Arc<Health>,
}

pub(crate) struct Member {
    pub target: Arc<Target>,
    pub priority: u8,
    pub weight: u8,
}

pub(crate) struct Pool {
    /// Never empty.
    pub(super) members: Vec<Member>,
    pub(super) retry: Option<Retry>,
    pub(super) budget: RetryBudget,
    turns: AtomicU32,
}

impl Pool {
    pub(crate) fn new(members: Vec<Member>, retry: Option<Retry>) -> Self {
        Self { members, retry, budget: RetryBudget::new(Instant::now()), turns: AtomicU32::new(0) }
    }

    pub(crate) fn of_one(target: Arc<Target>, retry: Option<Retry>) -> Self {
        Self::new(vec![Member { target, priority: 1, weight: 1 }], retry)
    }

    pub(crate) fn first(&self) -> &Target {
        &self.members[0].target
    }

    /// Its one backend, if each call goes there once and nothing has to be noted.
    pub(crate) fn plain(&self) -> Option<&Target> {
        let is_plain = self.members.len() == 1 && self.retry.is_none();
        Some(self.first()).filter(|target| is_plain && target.health.rule.is_none())
    }

    /// A call keeps its turn for its retries, so those do not upset the shares.
    pub(super) fn next_turn(&self) -> u32 {
        if self.members.len() > 1 { self.turns.fetch_add(1, Relaxed) } else { 0 }
    }

    /// Chooses among the members that `allows` and their breakers let through. Returns the member's
    /// position in the pool.
    pub(super) fn choose(
        &self,
        turn: u32,
        allows: impl Fn(usize) -> bool,
    ) -> Option<(usize, Pass<'_>)> {
        let mut open = 0_u32;
        for (at, Member { target, .. }) in self.members.iter().enumerate() {
            let is_free = target.health.blocked_for(Instant::now).is_none();
            open |= u32::from(is_free && allows(at)).unbounded_shl(at as u32);
        }
        loop {
            let members = self.members.iter().enumerate();
            let candidates = members.filter(|(at, _)| open.unbounded_shr(*at as u32) & 1 == 1);
            let at = pick(candidates.map(|(at, own)| (at, own.priority, own.weight)), turn)?;
            // Another call may have just taken the one trial.
            match self.members[at].target.health.admit(Instant::now) {
                Some(pass) => return Some((at, pass)),
                None => open &= !(1 << at),
            }
        }
    }

    /// How long until some member's breaker may let a call through.
    pub(super) fn blocked_for(&self) -> Duration {
        let of_members = self.members.iter().map(|own| own.target.health.blocked_for(Instant::now));
        of_members.map(Option::unwrap_or_default).min().unwrap_or_default()
    }
}

/// Each candidate has its position, priority and weight.
fn pick(candidates: impl Iterator<Item = (usize, u8, u8)> + Clone, turn: u32) -> Option<usize> {
    let best = candidates.clone().map(|(_, priority, _)| priority).min()?;
    let mut group = candidates.filter(|(_, priority, _)| *priority == best);
    let total: u64 = group.clone().map(|(.., weight)| u64::from(weight)).sum();
    let mut left = (u64::from(turn) * STRIDE).checked_rem(total).map(|position| position as i64);
    let chosen = group.find(|(.., weight)| {
        left = left.map(|left| left - i64::from(*weight));
        left.is_none_or(|left| left < 0)
    });
    chosen.map(|(at, ..)| at)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn shares(members: &[(u8, u8)], turns: u32) -> Vec<usize> {
        let candidates = members.iter().enumerate().map(|(at, (p, weight))| (at, *p, *weight));
        let picks: Vec<_> = (0..turns).map(|turn| pick(candidates.clone(), turn)).collect();
        (0..members.len()).map(|at| picks.iter().filter(|one| **one == Some(at)).count()).collect()
    }

    #[test]
    fn the_best_priority_shares_each_round_exactly_by_weight() {
        assert_eq!(shares(&[(2, 100), (1, 3), (1, 0), (1, 1)], 8), [0, 6, 0, 2]);
        assert_eq!(shares(&[(1, 90), (1, 10)], 100), [90, 10]);
        assert_eq!(shares(&[(1, 50), (1, 50)], 10), [5, 5]);
        assert_eq!(shares(&[(2, 1), (1, 0)], 3), [0, 3]);
    }
}
