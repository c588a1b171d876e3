//! Seeded random histories go through the planner, the snapshot and the access decision. After
//! each step, every key ever seen is tried on every path, and the oracle has to agree.
//!
//! KEYGATE_HISTORIES sets how many; `make soak` runs many.

mod history;
mod oracle;

use std::collections::{BTreeMap, BTreeSet};

use jiff::Timestamp;
use keygate_operator::{Kind, LocalPlanner, SavedState, Settings};
use keygate_snapshot::{Credential, KeyDigest, Name, Path, Snapshot};
use rand::SeedableRng;
use serde_json::{Value, json};

use self::history::{DAY, Generator, PATHS, manifests};
use self::oracle::{ADMIN, Id, PORTAL, World, find};

const STEPS: usize = 120;

fn name(id: Id) -> Name {
    Name::new(id.0, id.1)
}

fn planner(saved: SavedState) -> LocalPlanner {
    let settings = Settings::new("system".into(), [ADMIN.into()], Default::default()).unwrap();
    LocalPlanner::new(settings.with_portal_namespace(PORTAL.into()).unwrap(), saved)
}

/// One Subscription's expected keys. With no cluster, the keys outlive the Subscription.
#[derive(Clone)]
struct Keys {
    pair: [String; 2],
    highest: [u64; 2],
    current: usize,
    current_since: i64,
}

/// Checks that keys change exactly when someone asked.
fn check_keys(world: &World, local: &LocalPlanner, known: &mut BTreeMap<Id, Keys>) {
    for (id, subscription) in &world.subscriptions {
        let source = world.sources.get(id.0).filter(|_| subscription.supplied);
        let read = |entry| local.key(&name(*id), entry).map(|key| key.expose().to_owned());
        if subscription.supplied && source.is_none() {
            continue;
        }
        let pair = ["primaryKey", "secondaryKey"].map(|entry| read(entry).unwrap());
        assert!(source.is_none_or(|key| *key == pair[0]));
        let first = Keys {
            pair: pair.clone(),
            highest: subscription.regenerate,
            current: 0,
            current_since: world.now,
        };
        let keys = known.entry(*id).or_insert(first);
        let mut asked = [0, 1].map(|slot| subscription.regenerate[slot] > keys.highest[slot]);
        asked[0] |= source.is_some_and(|key| *key != keys.pair[0]);
        let may_rotate = subscription.rotates
            && ["Active", "Suspended", "SuspendedByPublisher"].contains(&world.reason(*id));
        if may_rotate && world.now >= keys.current_since + 5 * DAY && asked == [false; 2] {
            asked[1 - keys.current] = true;
        }
        assert_eq!([0, 1].map(|slot| pair[slot] != keys.pair[slot]), asked, "the keys of {id:?}");
        if let Some(newest) = asked.iter().position(|asked| *asked) {
            (keys.current, keys.current_since) = (newest, world.now);
        }
        assert_eq!(read("currentKey").as_ref(), Some(&pair[keys.current]));
        let report = local.reports().find(|r| r.kind == Kind::Subscription && *r.name == name(*id));
        let is_reported = report.unwrap().progress.condition("RegenerateSetBack").is_some();
        assert!(is_reported || subscription.regenerate[1] >= keys.highest[1], "{id:?} is set back");
        (keys.pair, keys.highest) =
            (pair, [0, 1].map(|slot| keys.highest[slot].max(subscription.regenerate[slot])));
    }
}

fn has_source(world: &World, id: Id) -> bool {
    find(&world.subscriptions, id)
        .is_some_and(|found| !found.supplied || world.sources.contains_key(id.0))
}

/// Returns how many calls were admitted with a key.
fn try_every_key(
    world: &World,
    snapshot: &Snapshot,
    known: &BTreeMap<Id, Keys>,
    all_keys: &BTreeSet<String>,
) -> usize {
    let holder = |key: &String| {
        known
            .iter()
            .find(|(id, keys)| keys.pair.contains(key) && has_source(world, **id))
            .map(|(id, _)| *id)
    };
    let keys = all_keys
        .iter()
        .map(|key| (Credential::Key(KeyDigest::of(key.as_bytes())), Some(holder(key))));
    let mut admitted = 0;
    for (credential, key) in
        keys.chain([(Credential::Absent, None), (Credential::Malformed, Some(None))])
    {
        for path in PATHS {
            let target = format!("/{path}/z");
            let target = Path::normalise(&target).unwrap();
            let outcome = snapshot
                .catalog()
                .find("host", &target)
                .map_err(|denial| denial.status())
                .and_then(|api| {
                    let context = api
                        .route("GET", &target)
                        .and(snapshot.decide(api, credential, world.now * 1000).outcome);
                    let context = context.map_err(|denial| denial.status())?;
                    Ok((
                        api.entry.name.clone(),
                        context.holder.map(|h| h.subscription.name.clone()),
                        context.product.map(|p| p.entry.name.clone()),
                    ))
                });
            let expected = world
                .call(path, key)
                .map(|(api, holder, product)| (name(api), holder.map(name), product.map(name)));
            assert_eq!(outcome, expected, "{path} with the key of {key:?} in {world:#?}");
            admitted += usize::from(matches!(outcome, Ok((_, Some(_), _))));
        }
    }
    admitted
}

fn check_statuses(world: &World, local: &LocalPlanner) {
    let report = |kind, id: Id| {
        local.reports().find(|report| report.kind == kind && *report.name == name(id)).unwrap()
    };
    let reason = |kind, id| report(kind, id).progress.ready().unwrap().reason.clone();
    for (id, subscription) in world.subscriptions.iter().filter(|(id, _)| has_source(world, *id)) {
        assert_eq!(reason(Kind::Subscription, *id), world.reason(*id), "{id:?} in {world:#?}");
        let is_near =
            subscription.expires.is_some_and(|end| (end - 7 * DAY..end).contains(&world.now));
        let warns = report(Kind::Subscription, *id).progress.condition("Expiring").is_some();
        assert_eq!(warns, is_near && subscription.state != "Cancelled");
    }
    world.apis.iter().for_each(|(id, _)| assert_eq!(reason(Kind::Api, *id), world.api_reason(*id)));
    world.products.iter().for_each(|(id, _)| {
        assert_eq!(reason(Kind::Product, *id) == "Enforced", world.is_product_ready(*id))
    });
}

/// The statuses, without the parts that depend on when they were written or on earlier statuses.
fn statuses(local: &LocalPlanner) -> Vec<Value> {
    let timeless = |report: keygate_operator::Report| {
        assert_eq!(report.object["metadata"]["generation"], report.progress.observed_generation);
        let conditions: Vec<_> = report
            .progress
            .conditions
            .iter()
            .filter(|c| c.kind != "RegenerateSetBack")
            .map(|c| json!([c.kind, c.status, c.reason, c.message.split(". spec.keys.reg").next()]))
            .collect();
        let mut status = report.object["status"].clone();
        (status["conditions"], status["observedGeneration"], status["secretVersion"]) =
            (json!(conditions), json!(0), json!(0));
        status
    };
    local.reports().map(timeless).collect()
}

/// Runs one history, and returns how many calls were admitted with a key. Adds to `portal_reasons`
/// each reason that a Subscription in the portal's namespace has had.
fn run(seed: u64, portal_reasons: &mut BTreeSet<&str>) -> usize {
    let mut generator = Generator(SeedableRng::seed_from_u64(seed));
    let (mut world, mut local) = (World::default(), planner(SavedState::default()));
    let (mut known, mut all_keys, mut admitted) = (BTreeMap::new(), BTreeSet::new(), 0);
    world.now = 1_800_000_000;
    for _ in 0..STEPS {
        generator.change(&mut world);
        world.assign_claims();
        let (manifests, now) = (manifests(&world), Timestamp::from_second(world.now).unwrap());
        local.apply(&manifests, now);
        check_keys(&world, &local, &mut known);
        all_keys.extend(known.values().flat_map(|keys| keys.pair.clone()));
        admitted += try_every_key(&world, &local.snapshot(), &known, &all_keys);
        check_statuses(&world, &local);
        portal_reasons.extend(
            world
                .subscriptions
                .iter()
                .filter(|(id, _)| id.0 == PORTAL)
                .map(|(id, _)| world.reason(*id)),
        );

        if generator.one_in(8) {
            let mut restarted = planner(local.saved());
            restarted.apply(&manifests, now);
            assert!(restarted.saved() == local.saved(), "a restart changed a Secret or an entry");
            assert_eq!(statuses(&restarted), statuses(&local));
            if generator.one_in(3) {
                local = restarted;
            }
        }
    }
    admitted
}

#[test]
fn the_planner_and_the_decision_agree_with_the_oracle() {
    let histories = std::env::var("KEYGATE_HISTORIES").map_or(20, |count| count.parse().unwrap());
    let mut portal_reasons = BTreeSet::new();
    let admitted: usize = (0..histories)
        .map(|seed| {
            std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| {
                run(seed, &mut portal_reasons)
            }))
            .unwrap_or_else(|_| panic!("seed {seed}"))
        })
        .sum();
    for reason in [
        "Active",
        "LimitReached",
        "Rejected",
        "SuspendedByPublisher",
        "AwaitingApproval",
        "NotAllowed",
    ] {
        assert!(
            portal_reasons.contains(reason),
            "no history has {reason} in the portal's namespace"
        );
    }
    assert!(admitted > 100 * histories as usize, "histories that admit so little show nothing");
}
