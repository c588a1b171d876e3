//! Each Api's share of the memory for the bodies that policies hold. An Api may hold as much as is
//! still free, and a namespace three times that, so neither can fill the budget.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use keygate_body::Account;
use keygate_snapshot::Name;

use crate::memory::{Budget, Priority};

const NAMESPACE_FACTOR: usize = 3;

/// What each Api and each namespace holds, from one snapshot to the next.
#[derive(Default)]
pub(crate) struct Accounts(HashMap<String, Arc<AtomicUsize>>);

struct ApiAccount {
    budget: &'static Budget,
    of_api: Arc<AtomicUsize>,
    of_namespace: Arc<AtomicUsize>,
}

impl Accounts {
    pub(crate) fn get(&mut self, api: &Name, budget: &'static Budget) -> Arc<dyn Account> {
        let [of_api, of_namespace] = [api.as_str(), api.namespace()]
            .map(|name| self.0.entry(name.into()).or_default().clone());
        Arc::new(ApiAccount { budget, of_api, of_namespace })
    }

    pub(crate) fn forget_unused(&mut self) {
        self.0.retain(|_, held| Arc::strong_count(held) > 1);
    }
}

impl ApiAccount {
    fn counters(&self) -> [&AtomicUsize; 3] {
        [self.budget.counter(), &self.of_api, &self.of_namespace]
    }
}

impl Account for ApiAccount {
    fn take(&self, bytes: usize) -> bool {
        let left = self.budget.free(Priority::Connection).saturating_sub(bytes);
        let fits = self.of_api.load(Relaxed) + bytes <= left
            && self.of_namespace.load(Relaxed) + bytes <= NAMESPACE_FACTOR * left;
        if fits {
            self.counters().iter().for_each(|held| _ = held.fetch_add(bytes, Relaxed));
        }
        fits
    }

    fn give_back(&self, bytes: usize) {
        self.counters().iter().for_each(|held| _ = held.fetch_sub(bytes, Relaxed));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_api_leaves_half_and_one_namespace_a_quarter() {
        let (budget, mut accounts) = (Budget::new(800), Accounts::default());
        let mut fill = |namespace, name: usize| {
            let account = accounts.get(&Name::new(namespace, &name.to_string()), budget);
            (0..).take_while(|_| account.take(1)).count()
        };
        assert_eq!(fill("a", 0), 350);
        assert_eq!((1..20).map(|name| fill("a", name)).sum::<usize>(), 175);
        assert_eq!(fill("b", 0), 87);
    }
}
