use std::borrow::Cow;

use keygate_snapshot::policy::{ExistsAction, SetQueryParameter};
use keygate_snapshot::query;

pub(super) fn apply(policy: &SetQueryParameter, target: &mut Option<Cow<str>>) {
    let SetQueryParameter { name, values, exists_action } = policy;
    match exists_action {
        ExistsAction::Skip if has(target, name) => return,
        ExistsAction::Override | ExistsAction::Delete => remove(target, name),
        ExistsAction::Skip | ExistsAction::Append => {}
    }
    for value in values {
        query::append(target.get_or_insert_default().to_mut(), name, value);
    }
}

fn has(target: &Option<Cow<str>>, name: &str) -> bool {
    target.as_ref().is_some_and(|target| query::values(target, name).next().is_some())
}

pub(super) fn remove(target: &mut Option<Cow<str>>, name: &str) {
    if has(target, name) {
        let rest = target.as_ref().map(|target| query::without(target, name));
        *target = rest.filter(|rest| !rest.is_empty()).map(Cow::Owned);
    }
}
