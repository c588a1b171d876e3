//! Azure has one counter for each key's value, whichever scopes and expressions give that value. So
//! the limits whose keys may be equal all name one `counter`.

use std::collections::{BTreeMap, BTreeSet};

use super::lists::PolicyLists;
use crate::csharp::{CallField, KEY_AS_COUNTER, SUBSCRIPTION_NAME};
use crate::finding::Finding;
use crate::options::AzureOptions;
use crate::policy::Step;
use crate::yaml::Yaml;

const COUNTER: &str = "azure";
const ADDRESS: &str = "request.clientIp";
/// Each unit, and the most that a limit may allow of it.
const UNITS: [(&str, u64); 3] =
    [("calls", 1_000_000_000_000), ("bytes", 1_000_000_000_000_000), ("tokens", 1_000_000_000_000)];
const PERIOD_FIELDS: [&str; 3] = ["renewalPeriod", "periodStart", "calendar"];

/// The lists of one Api and its operations, or of one Product.
pub(super) struct Scope<'a> {
    pub place: Place<'a>,
    pub lists: Vec<&'a mut PolicyLists>,
    pub notes: &'a mut Vec<Finding>,
}

#[derive(Clone, Copy)]
pub(super) struct Place<'a> {
    pub namespace: &'a str,
    /// The headers and query parameters in which any Api takes a key, in lower case.
    pub key_names: &'a BTreeSet<String>,
}

/// What decides which counters a limit by key uses.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
struct Use {
    kind: &'static str,
    unit: (&'static str, u64),
    key: String,
    /// Whether the key may be a subscription's, read from a header or a variable.
    may_be_a_key: bool,
    period: [Option<Yaml>; 3],
    namespace: String,
}

impl Use {
    fn of(step: &Step, Place { namespace, key_names }: Place) -> Option<Self> {
        let is_secret = |read: &CallField| match read {
            CallField::Variable(_, variable) => variable.is_secret,
            CallField::Header(name) | CallField::Query(name) => key_names.contains(name),
            _ => false,
        };
        Some(Self {
            kind: step.kind().filter(|_| step.is_limit() && step.field("key").is_some())?,
            unit: UNITS.into_iter().find(|(unit, _)| step.field(unit).is_some())?,
            key: step.text("key").into(),
            may_be_a_key: step.reads.iter().any(is_secret),
            period: PERIOD_FIELDS.map(|field| step.field(field).cloned()),
            namespace: namespace.into(),
        })
    }

    /// The text that the key starts with, and whether that is all of it.
    fn start(&self) -> (&str, bool) {
        match self.key.strip_prefix('"').and_then(|rest| rest.split_once('"')) {
            Some((text, rest))
                if !text.contains('\\')
                    && (rest.is_empty() || rest.starts_with(" + ") && !rest.contains(" ? ")) =>
            {
                (text, rest.is_empty())
            }
            _ => ("", false),
        }
    }

    /// False only if no two calls can give the two limits the same key.
    fn may_meet(&self, other: &Self) -> bool {
        let ((one, is_whole), (two, is_other_whole)) = (self.start(), other.start());
        let is_plain = |own: &Self| {
            own.start().1 || [ADDRESS, SUBSCRIPTION_NAME, KEY_AS_COUNTER].contains(&&*own.key)
        };
        let excludes = |own: &Self, start: &str| match &*own.key {
            ADDRESS => !start.chars().all(|c| c.is_ascii_hexdigit() || ".:".contains(c)),
            SUBSCRIPTION_NAME => start.contains([':', '/', '_', ' ']),
            _ => false,
        };
        (self.kind, self.unit) == (other.kind, other.unit)
            && !excludes(self, two)
            && !excludes(other, one)
            && (self.key == other.key
                || !(is_plain(self) && is_plain(other))
                    && (one.starts_with(two) && (!is_other_whole || one == two)
                        || two.starts_with(one) && !is_whole))
    }

    /// Why keygate cannot count the two together.
    fn obstacle(&self, other: &Self) -> Option<&'static str> {
        let differs = |one: &Self, two: &Self| one.key.contains(KEY_AS_COUNTER) && two.may_be_a_key;
        if self.namespace != other.namespace {
            return Some("one in another namespace");
        }
        (differs(self, other) || differs(other, self))
            .then_some("one that reads the subscription's key in another way")
    }
}

/// Gives a limit that shares nothing the plainest fields that mean the same.
fn simplify(step: &mut Step) {
    let has_end = step.kind() != Some("quota")
        || PERIOD_FIELDS.iter().any(|field| step.field(field).is_some());
    match step.text("key") {
        ADDRESS if has_end => {
            step.set_field("key", None);
            step.set_field("by", Some("ClientIp".into()));
        }
        SUBSCRIPTION_NAME | KEY_AS_COUNTER => step.set_field("key", Some("subscription".into())),
        _ => {}
    }
}

/// A limit that refuses nothing, and counts the calls of `step` in another limit's period.
fn tally(step: &Step, other: &Use) -> Step {
    let mut tally = step.clone();
    tally.set_field(other.unit.0, Some(other.unit.1.into()));
    tally.set_field("headers", None);
    PERIOD_FIELDS
        .iter()
        .zip(&other.period)
        .for_each(|(field, value)| tally.set_field(field, value.clone()));
    tally
}

pub(super) fn share(mut scopes: Vec<Scope>, options: &AzureOptions) {
    let mut all = BTreeMap::<Use, usize>::new();
    for scope in &scopes {
        let steps = scope.lists.iter().flat_map(|lists| &lists.inbound);
        steps
            .filter_map(|step| Use::of(step, scope.place))
            .for_each(|own| *all.entry(own).or_default() += 1);
    }
    for Scope { place, lists, notes } in &mut scopes {
        lists.iter_mut().for_each(|lists| share_in(lists, *place, notes, &all, options));
    }
}

/// `all` says how often each use occurs.
fn share_in(
    lists: &mut PolicyLists,
    place: Place,
    notes: &mut Vec<Finding>,
    all: &BTreeMap<Use, usize>,
    options: &AzureOptions,
) {
    let unconditional = lists.inbound.iter().filter(|step| step.when.is_empty());
    let mut present = Vec::from_iter(unconditional.filter_map(|step| Use::of(step, place)));
    for mut step in std::mem::take(&mut lists.inbound) {
        let (mut tallies, own) = (Vec::new(), Use::of(&step, place));
        let Some(own) = own else {
            lists.inbound.push(step);
            continue;
        };
        let meets = |(other, count): &(&Use, &usize)| {
            own.may_meet(other) && (**other != own || **count > 1)
        };
        let others = Vec::from_iter(all.iter().filter(meets).map(|(other, _)| other));
        if others.is_empty() || options.splits_counters {
            let note = Finding::note(
                "Azure may share this limit's counter with other scopes, and here each has its own.",
            );
            notes.extend(others.first().map(|_| note.at(&step.location)));
            simplify(&mut step);
        } else if let Some(other) = others.iter().find_map(|other| own.obstacle(other)) {
            let message =
                format!("Azure may share this limit's counter with {other}, and keygate cannot.");
            lists.errors.push(
                Finding::new(
                    message,
                    "If a counter for each will do, import with `--split-counters`.",
                )
                .at(&step.location),
            );
        } else {
            step.set_field("counter", Some(COUNTER.into()));
            let known = present.len();
            for other in others.into_iter().filter(|other| other.period != own.period) {
                let counted = Use { period: other.period.clone(), ..own.clone() };
                if !present.contains(&counted) {
                    tallies.push(tally(&step, other));
                    present.push(counted);
                }
            }
            present.truncate(known);
            let message = "Another limit may have the same key and another period. Since Azure has one counter for a key, a limit that refuses nothing counts these calls for that one too.";
            notes.extend(tallies.first().map(|_| {
                Finding::new(message, "If that is not meant, remove it.").at(&step.location)
            }));
        }
        lists.inbound.push(step);
        lists.inbound.append(&mut tallies);
    }
}
