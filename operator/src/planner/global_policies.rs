//! Which global policies to publish. They have no broken form, so while a gateway is too old for the
//! wanted ones, other policies stand in.

use std::sync::Arc;

use keygate_policy::{Chain, PolicyScope, Requirement};
use keygate_snapshot::current::Policies;

#[derive(Default)]
pub(crate) struct GlobalPolicies {
    wanted: Arc<Policies>,
    /// The last published policies that needed a lower feature level than the wanted ones.
    pub earlier: Option<Arc<Policies>>,
    /// Set while the wanted policies are not published. It says why, and what stands in.
    pub held_back: Option<String>,
    /// The gateway level that the last choice was made for.
    chosen_for: Option<u32>,
}

fn requirement(policies: &Policies) -> Option<Requirement> {
    Chain::compile(policies, PolicyScope::Global).ok()?.requirement()
}

fn level(policies: &Policies) -> u32 {
    requirement(policies).map_or(1, |requirement| requirement.level)
}

impl GlobalPolicies {
    pub(super) fn want(&mut self, policies: Arc<Policies>) {
        (self.wanted, self.chosen_for) = (policies, None);
    }

    /// The policies to publish, or `None` if nothing has changed since the last choice. `published`
    /// is `None` before the first revision.
    pub(super) fn choose(
        &mut self,
        gateway_level: u32,
        published: impl FnOnce() -> Option<Arc<Policies>>,
    ) -> Option<Arc<Policies>> {
        if self.chosen_for.replace(gateway_level) == Some(gateway_level) {
            return None;
        }
        let published = published().filter(|policies| **policies != Policies::unavailable());
        let is_older = |policies: &Arc<Policies>| level(policies) < level(&self.wanted);
        self.earlier = published.clone().filter(is_older).or(self.earlier.clone().filter(is_older));
        let Some(Requirement { field, .. }) =
            requirement(&self.wanted).filter(|r| r.level > gateway_level)
        else {
            self.held_back = None;
            return Some(self.wanted.clone());
        };
        let (stand_in, effect) = self.stand_in(gateway_level, published);
        self.held_back = Some(format!(
            "globalPolicies.{field}: a running gateway is too old for this; finish upgrading the \
             gateways, or remove it. Until then, {effect}"
        ));
        Some(stand_in)
    }

    fn stand_in(
        &self,
        gateway_level: u32,
        published: Option<Arc<Policies>>,
    ) -> (Arc<Policies>, &'static str) {
        let is_readable = |policies: &Arc<Policies>| level(policies) <= gateway_level;
        let published = published.filter(is_readable);
        let chain = Chain::compile(&self.wanted, PolicyScope::Global).ok();
        let harmless =
            chain.and_then(|chain| chain.downgrade(&self.wanted, gateway_level)).map(Arc::new);
        // Going back to earlier policies, or to none, could drop a guard that gateways can read.
        let stays = published
            .clone()
            .filter(|p| **p != Policies::default() && Some(p) != harmless.as_ref());
        match (stays, harmless, published.or(self.earlier.clone().filter(is_readable))) {
            (Some(last), ..) | (None, None, Some(last)) => {
                (last, "the last global policies that it can read stay")
            }
            (None, Some(harmless), _) => (harmless, "onError and setLogField are left out"),
            (None, None, None) => (Arc::new(Policies::unavailable()), "every call gets 503"),
        }
    }
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;

    fn policies(fields: Value) -> Arc<Policies> {
        Arc::new(serde_json::from_value(fields).unwrap())
    }

    #[test]
    fn what_stands_in_never_admits_more_than_was_published_or_is_wanted() {
        let guard = |name| json!([{"checkHeader": {"name": name}}]);
        let old = policies(json!({"inbound": guard("Old")}));
        let readable = policies(json!({"inbound": guard("New")}));
        let rewords =
            policies(json!({"inbound": guard("New"), "onError": [{"setBody": {"body": ""}}]}));
        let filters = policies(json!({"outbound": [{"setBody": {"body": ""}}]}));
        let (none, closed) = (Arc::default(), Arc::new(Policies::unavailable()));
        for (number, (wanted, published, earlier, expected)) in [
            (&readable, Some(&old), None, &readable),
            (&rewords, Some(&old), None, &old),
            (&rewords, None, None, &readable),
            (&rewords, Some(&none), None, &readable),
            (&rewords, Some(&rewords), Some(&old), &readable),
            (&filters, Some(&filters), Some(&old), &old),
            (&filters, Some(&filters), None, &closed),
            (&filters, None, None, &closed),
        ]
        .into_iter()
        .enumerate()
        {
            let mut global =
                GlobalPolicies { earlier: earlier.cloned(), ..GlobalPolicies::default() };
            global.want(wanted.clone());
            assert_eq!(
                global.choose(1, || published.cloned()).as_ref(),
                Some(expected),
                "{number}"
            );
            assert_eq!(global.held_back.is_some(), wanted != expected, "{number}");
            assert_eq!(global.choose(2, || Some(expected.clone())).as_ref(), Some(wanted));
            assert_eq!(global.held_back, None);
        }
    }
}
