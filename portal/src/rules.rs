//! Whether a visitor may ask for one more subscription. The operator enforces `subscriptionsLimit`
//! and bans in the end. The portal checks first, so that it can refuse before anything is written.

use std::sync::Arc;

use keygate_crds::Decision;
use keygate_snapshot::Name;

use crate::directory::{Directory, DisplayState, Product, SubscriptionSummary};
use crate::visitor::Visitor;

pub(crate) const MAX_WAITING: usize = 5;
pub(crate) const MAX_LIVE: usize = 50;
/// The most subscriptions that an owner has, including ended ones. At this limit, the oldest ended
/// subscription is deleted to make room.
const MAX_STORED: usize = 100;
/// How long a subscribe form is valid, in seconds. During that time, submitting the form again must
/// find the Subscription that it created.
pub(crate) const FORM_LIFETIME: i64 = 3600;

#[derive(Debug, PartialEq, Eq)]
pub(crate) enum SubscribeRefusal {
    Banned,
    /// Subscribing again would escape a suspension.
    Suspended,
    ProductLimit(u32),
    TooManyWaiting,
    TooMany,
    TooManyRecent,
}

fn is_suspended(directory: &Directory, summary: &SubscriptionSummary) -> bool {
    summary.state == DisplayState::Suspended
        || directory.approvals.covering(summary).any(|a| a.decision == Decision::Suspended)
}

/// Whether a ban or a suspension keeps `visitor` from subscribing for `owner`. A person's ban or
/// suspension also applies when they subscribe for a group, or under their email address.
pub(crate) fn check_sanctions(
    directory: &Directory,
    visitor: &Visitor,
    owner: &str,
    product: &Name,
) -> Result<(), SubscribeRefusal> {
    let involved: Vec<_> = visitor.personal_owners().chain([owner.into()]).collect();
    let mut on_owners =
        involved.iter().flat_map(|name| directory.approvals.for_owner(product, name));
    if on_owners.any(|approval| approval.decision != Decision::Approved) {
        return Err(SubscribeRefusal::Banned);
    }
    let mut their_own = involved.iter().flat_map(|name| directory.subscriptions.owned_by(name));
    match their_own.any(|summary| summary.product == *product && is_suspended(directory, summary)) {
        true => Err(SubscribeRefusal::Suspended),
        false => Ok(()),
    }
}

/// On success, returns the ended subscription that has to be deleted first, if there is one. `now`
/// is in Unix seconds.
pub(crate) fn may_subscribe(
    directory: &Directory,
    visitor: &Visitor,
    owner: &str,
    product: &Product,
    now: i64,
) -> Result<Option<Arc<SubscriptionSummary>>, SubscribeRefusal> {
    check_sanctions(directory, visitor, owner, &product.name)?;
    let owned_by = |owners: &[String]| -> Vec<_> {
        owners.iter().flat_map(|owner| directory.subscriptions.owned_by(owner)).collect()
    };
    let is_personal = owner == visitor.own_owner();
    let counted =
        if is_personal { visitor.personal_owners().collect() } else { vec![owner.into()] };
    let stored = owned_by(&counted);
    let live = || stored.iter().filter(|summary| !summary.has_ended());
    let to_product = live().filter(|summary| summary.product == product.name).count();
    if let Some(limit) =
        product.spec.subscriptions_limit.filter(|limit| to_product >= *limit as usize)
    {
        return Err(SubscribeRefusal::ProductLimit(limit));
    }
    let waiting = live()
        .filter(|s| matches!(s.state, DisplayState::AwaitingApproval | DisplayState::Preparing));
    if product.spec.approval_required && waiting.count() >= MAX_WAITING {
        return Err(SubscribeRefusal::TooManyWaiting);
    }
    if live().count() >= MAX_LIVE {
        return Err(SubscribeRefusal::TooMany);
    }
    if stored.len() < MAX_STORED {
        return Ok(None);
    }
    let deletable = stored.iter().filter(|summary| {
        let is_same_owner = summary.owner == owner && summary.state != DisplayState::Expired;
        is_same_owner
            && summary.has_ended()
            && summary.created < now - FORM_LIFETIME
            && !is_suspended(directory, summary)
    });
    let oldest =
        deletable.min_by_key(|summary| summary.created).ok_or(SubscribeRefusal::TooManyRecent)?;
    Ok(Some(Arc::clone(oldest)))
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;
    use keygate_store::Kind;

    const NOW: i64 = 1_000_000;

    struct Fixture(Directory, Visitor, usize);

    impl Fixture {
        fn new(product: Value) -> Self {
            let visitor = Visitor::new("i", "s", "n", Some("A@example.com"))
                .with_groups(vec!["g".into()], |_| 0);
            let mut fixture = Self(Directory::new("portal".into()), visitor, 0);
            fixture.add(Kind::Product, "a", "p", NOW, json!({"spec": product}));
            fixture
        }

        fn add(
            &mut self,
            kind: Kind,
            namespace: &str,
            name: &str,
            created: i64,
            mut object: Value,
        ) {
            let created = jiff::Timestamp::from_second(created).unwrap();
            object["metadata"] =
                json!({"namespace": namespace, "name": name, "creationTimestamp": created});
            self.0.observe(kind, serde_json::from_value(object).unwrap());
        }

        fn subscribe(
            &mut self,
            count: usize,
            owner: &str,
            product: &str,
            state: &str,
            created: i64,
        ) {
            for _ in 0..count {
                self.2 += 1;
                let spec = json!({"owner": owner, "scope": {"product": {"namespace": "a", "name": product}}, "state": state});
                let object = json!({"spec": spec, "status": {"state": (product != "waits").then_some(state)}});
                self.add(Kind::Subscription, "portal", &format!("s{}", self.2), created, object);
            }
        }

        fn add_approval(&mut self, namespace: &str, mut subject: Value, decision: &str) {
            subject["namespace"] = json!("portal");
            let scope = json!({"product": {"namespace": "a", "name": "p"}});
            let spec = json!({"subscription": subject, "scope": scope, "decision": decision});
            self.add(Kind::Approval, namespace, "v", NOW, json!({"spec": spec}));
        }

        /// The result of subscribing for the visitor, and for their group.
        fn results(&self) -> [Result<Option<String>, SubscribeRefusal>; 2] {
            let product = self.0.catalogue.products.values().next().unwrap();
            [&self.1.id, "group:g"].map(|owner| {
                let result = may_subscribe(&self.0, &self.1, owner, product, NOW);
                result.map(|oldest| oldest.map(|summary| summary.name.name().into()))
            })
        }
    }

    #[test]
    fn neither_a_group_nor_an_email_nor_cancelling_escapes_a_ban_or_a_suspension() {
        for (namespace, subject, decision, expected) in [
            (
                "a",
                json!({"owner": "email:a@EXAMPLE.com"}),
                "Rejected",
                [Err(SubscribeRefusal::Banned), Err(SubscribeRefusal::Banned)],
            ),
            (
                "portal",
                json!({"owner": "group:g"}),
                "Suspended",
                [Ok(None), Err(SubscribeRefusal::Banned)],
            ),
            (
                "portal",
                json!({"name": "s1"}),
                "Suspended",
                [Err(SubscribeRefusal::Suspended), Err(SubscribeRefusal::Suspended)],
            ),
            ("portal", json!({"name": "s1"}), "Rejected", [Ok(None), Ok(None)]),
            ("stranger", json!({}), "Rejected", [Ok(None), Ok(None)]),
        ] {
            let mut fixture = Fixture::new(json!({"portal": {}}));
            fixture.subscribe(1, "email:A@Example.com", "p", "Cancelled", NOW);
            fixture.add_approval(namespace, subject.clone(), decision);
            assert_eq!(fixture.results(), expected, "{subject} in {namespace}");
        }
    }

    #[test]
    fn each_owner_has_limits_of_their_own() {
        for (count, product, state, created, expected) in [
            (1, "p", "Active", NOW, Ok(None)),
            (2, "p", "Active", NOW, Err(SubscribeRefusal::ProductLimit(2))),
            (4, "waits", "Active", NOW, Ok(None)),
            (5, "waits", "Active", NOW, Err(SubscribeRefusal::TooManyWaiting)),
            (50, "q", "Active", NOW, Err(SubscribeRefusal::TooMany)),
            (99, "p", "Cancelled", NOW, Ok(None)),
            (100, "p", "Cancelled", NOW, Err(SubscribeRefusal::TooManyRecent)),
            (100, "p", "Cancelled", 0, Ok(Some("s1".into()))),
        ] {
            let mut fixture = Fixture::new(
                json!({"portal": {}, "subscriptionsLimit": 2, "approvalRequired": true}),
            );
            fixture.subscribe(count, "group:g", product, state, created);
            assert_eq!(fixture.results(), [Ok(None), expected], "{count} {state} to {product}");
        }
    }
}
