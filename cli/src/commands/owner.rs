//! Resolves `--owner`, so that `list` shows the same Subscriptions that `approve` and `reject` act
//! on.

use std::collections::BTreeSet;

use keygate_crds::Subscription;
use keygate_portal::REQUESTER_EMAIL;
use keygate_snapshot::canonical_owner;

/// The owners that `given` means. Usually that is `given` itself. But if no Subscription in `all`
/// has that owner, and `given` is a portal user's email address, it means that user's personal
/// owners. It never means a group that the user subscribed for.
pub(super) fn resolve(all: &[Subscription], given: &str) -> BTreeSet<String> {
    let is_theirs = |subscription: &&Subscription| {
        address_of(subscription).is_some_and(|address| address.eq_ignore_ascii_case(given))
    };
    let theirs = all
        .iter()
        .filter(is_theirs)
        .map(|subscription| canonical_owner(&subscription.spec.owner).into());
    let theirs: BTreeSet<_> = theirs.collect();
    match theirs.is_empty() || all.iter().any(|subscription| subscription.spec.owner == given) {
        true => [given.into()].into(),
        false => theirs,
    }
}

/// The email address of the one person who owns a portal Subscription, if it is known.
pub(super) fn address_of(subscription: &Subscription) -> Option<&str> {
    let (owner, annotations) =
        (&subscription.spec.owner, subscription.metadata.annotations.as_ref());
    let requester_email = annotations.and_then(|all| all.get(REQUESTER_EMAIL)).map(String::as_str);
    owner.strip_prefix("email:").or(requester_email.filter(|_| owner.starts_with("user:")))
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
    fn an_email_names_a_persons_own_subscriptions_and_not_their_groups() {
        let all = [
            ("user:1", "a@example.com"),
            ("group:team", "a@example.com"),
            ("email:A@example.com", ""),
            ("user:2", "b@example.com"),
            ("b@example.com", ""),
        ]
        .map(|(owner, requester_email)| {
            let metadata = json!({"annotations": {REQUESTER_EMAIL: requester_email}});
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
            let owners = resolve(&all, given);
            let found = (0..all.len()).filter(|index| is_among(&all[*index], &owners));
            assert_eq!(Vec::from_iter(found), expected, "{given}");
        }
    }
}
