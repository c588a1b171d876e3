//! Whom `--owner` names. `list` shows the same Subscriptions that `approve` and `reject` act on.

use std::collections::BTreeSet;

use keygate_crds::Subscription;
use keygate_portal::REQUESTER_EMAIL;
use keygate_snapshot::canonical_owner;

/// `given` itself, unless it is no owner among `all` and is the address of someone in the portal.
/// Then it is that person's owners: never a group that they asked for.
pub(super) fn meant(all: &[Subscription], given: &str) -> BTreeSet<String> {
    let is_theirs = |one: &&Subscription| {
        let owner = &one.spec.owner;
        let asked_by = one.metadata.annotations.as_ref().and_then(|all| all.get(REQUESTER_EMAIL));
        let asked_by = asked_by.map(String::as_str).filter(|_| owner.starts_with("user:"));
        let address = owner.strip_prefix("email:").or(asked_by);
        address.is_some_and(|address| address.eq_ignore_ascii_case(given))
    };
    let theirs = all.iter().filter(is_theirs).map(|one| canonical_owner(&one.spec.owner).into());
    let theirs: BTreeSet<_> = theirs.collect();
    match theirs.is_empty() || all.iter().any(|one| one.spec.owner == given) {
        true => [given.into()].into(),
        false => theirs,
    }
}

pub(super) fn is_among(subscription: &Subscription, owners: &BTreeSet<String>) -> bool {
    let own = canonical_owner(&subscription.spec.owner);
    owners.iter().any(|owner| canonical_owner(owner) == own)
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn an_address_names_a_persons_own_subscriptions_and_not_their_groups() {
        let all = [
            ("user:1", "a@example.com"),
            ("group:team", "a@example.com"),
            ("email:A@example.com", ""),
            ("user:2", "b@example.com"),
            ("b@example.com", ""),
        ]
        .map(|(owner, asked_by)| {
            let metadata = json!({"annotations": {REQUESTER_EMAIL: asked_by}});
            let spec = json!({"owner": owner, "scope": {"allApis": {}}});
            serde_json::from_value(json!({"metadata": metadata, "spec": spec})).unwrap()
        });
        for (given, expected) in [
            ("A@Example.com", &[0, 2][..]),
            ("email:a@example.com", &[2]),
            ("group:team", &[1]),
            ("b@example.com", &[4]),
            ("c@example.com", &[]),
        ] {
            let owners = meant(&all, given);
            let found = (0..all.len()).filter(|at| is_among(&all[*at], &owners));
            assert_eq!(Vec::from_iter(found), expected, "{given}");
        }
    }
}
