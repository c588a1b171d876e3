//! `context.Subscription` and `context.User`. Gateways know a Subscription's name and owner, so
//! whatever else Azure knew of it is written into the expression as a table.

use super::cel::table;
use super::error::Translated;
use super::translation_context::{Caller, Estate};
use super::value::{THROW_CEL, Type, Value};

pub(crate) const NAME: &str = r#"subscription.split("/")[1]"#;
const OWNER: &str = r#"owner.substring(owner.indexOf("/") + 1)"#;
const MAX_TABLE_BYTES: usize = 3_500;

/// A subscription with no user has no owner, or is its own.
pub(super) fn has_no_user() -> Value {
    Value::relation(r#"owner in ["", subscription]"#.into())
}

/// `member` is like `User.Id`. Also returns a note on the Subscriptions that are made later. `None`
/// for a member that has no translation.
pub(super) fn member(estate: &Estate, member: &str) -> Option<Translated<(Value, Option<String>)>> {
    type Column = fn(&Caller) -> (&str, Option<&str>);
    let email = format!(r#"{OWNER}.startsWith("email:") ? {OWNER}.substring(6) : {THROW_CEL}"#);
    // Each column gives Azure's value, and what the fallback would give.
    let (column, fallback, later): (Column, &str, _) = match member {
        "Subscription.Id" => (|own| (&own.id, Some(&own.name)), NAME, ""),
        "Subscription.Name" => (|own| (&own.title, Some(&own.name)), NAME, "its `metadata.name`"),
        "User.Id" => (|own| (&own.user_id, Some(&own.owner)), OWNER, "its `owner`"),
        "User.Email" => (
            |own| (&own.email, own.owner.strip_prefix("email:")),
            &email,
            "its `email:` owner, and otherwise 500",
        ),
        "User.FirstName" => (|own| (&own.first_name, None), "\"\"", "empty"),
        "User.LastName" => (|own| (&own.last_name, None), "\"\"", "empty"),
        _ => return None,
    };
    let callers =
        estate.callers.iter().filter(|own| !member.starts_with("User") || !own.user_id.is_empty());
    let rows = Vec::from_iter(callers.map(|own| (&*own.name, column(own))));
    if member.starts_with("User") && rows.iter().any(|(_, (value, _))| value.is_empty()) {
        return Some(Err(format!(
            "`context.{member}`, which the export does not give for every user"
        )));
    }
    let differing =
        rows.iter().filter(|(_, (value, usual))| !value.is_empty() && Some(*value) != *usual);
    let cel = match table(differing.map(|(name, (value, _))| (*name, *value))) {
        none if none == "{}" && fallback.contains(" ? ") => format!("({fallback})"),
        none if none == "{}" => fallback.into(),
        long if long.len() > MAX_TABLE_BYTES => {
            return Some(Err(format!(
                "`context.{member}`, and there are too many subscriptions to list it for each"
            )));
        }
        table => format!("{table}[?{NAME}].orValue({fallback})"),
    };
    let value = Value { may_throw: fallback.contains(THROW_CEL), ..Value::new(Type::Text, cel) };
    let note =
        format!("For a Subscription that is made after the import, `context.{member}` is {later}.");
    Some(Ok((value, (!later.is_empty()).then_some(note))))
}
