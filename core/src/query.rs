//! Reads and edits a query string, leaving every parameter it does not touch byte for byte.

use std::borrow::Cow;
use std::ops::Deref;

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};

pub const RESERVED: &AsciiSet =
    &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');

/// The decoded values of the parameter `name`. A `+` stays a `+`, since keys hold no spaces.
pub fn values<'a>(query: &'a str, name: &str) -> impl Iterator<Item = Cow<'a, [u8]>> {
    query.split('&').filter_map(move |pair| value_of(pair, name))
}

/// The query with no parameter called `name`.
pub fn without(query: &str, name: &str) -> String {
    query.split('&').filter(|pair| value_of(pair, name).is_none()).collect::<Vec<_>>().join("&")
}

/// Adds `name=value` at the end, encoding both.
pub fn append(query: &mut String, name: &str, value: &str) {
    if !query.is_empty() {
        query.push('&');
    }
    query.extend(utf8_percent_encode(name, RESERVED));
    query.push('=');
    query.extend(utf8_percent_encode(value, RESERVED));
}

pub fn has(query: Option<&str>, name: &str) -> bool {
    query.is_some_and(|query| values(query, name).next().is_some())
}

/// Removes the parameter `name`. A query that is left empty becomes `None`.
pub fn remove(query: &mut Option<impl Deref<Target = str> + From<String>>, name: &str) {
    if has(query.as_deref(), name) {
        let rest = query.as_ref().map(|query| without(query, name));
        *query = rest.filter(|rest| !rest.is_empty()).map(From::from);
    }
}

/// Like [`remove`], for a name in any letter case, since many backends ignore the case.
pub fn remove_in_any_case(query: &mut Option<Cow<str>>, unwanted: &str) {
    let pairs = query.iter().flat_map(|query| query.split('&'));
    let kept: Vec<_> =
        pairs.filter(|p| !name(p).eq_ignore_ascii_case(unwanted.as_bytes())).collect();
    *query = Some(kept.join("&")).filter(|rest| !rest.is_empty()).map(Cow::Owned);
}

/// Like [`values`], with a `+` as a space.
pub fn form_values<'a>(query: &'a str, name: &str) -> impl Iterator<Item = Cow<'a, [u8]>> {
    let named = query.split('&').filter(move |pair| *self::name(pair) == *name.as_bytes());
    named.filter(|pair| !pair.is_empty()).map(form_value)
}

/// Like [`form_values`], for a name in any letter case.
pub fn in_any_case<'a>(query: &'a str, wanted: &[u8]) -> impl Iterator<Item = Cow<'a, [u8]>> {
    query.split('&').filter(move |pair| name(pair).eq_ignore_ascii_case(wanted)).map(form_value)
}

/// The decoded name in `name=value`.
pub fn name(pair: &str) -> Cow<'_, [u8]> {
    form_decode(pair.split_once('=').map_or(pair, |(name, _)| name))
}

pub fn form_value(pair: &str) -> Cow<'_, [u8]> {
    form_decode(pair.split_once('=').map_or("", |(_, value)| value))
}

fn form_decode(text: &str) -> Cow<'_, [u8]> {
    match text.contains('+') {
        true => percent_decode_str(&text.replace('+', " ")).collect(),
        false => percent_decode_str(text).into(),
    }
}

fn value_of<'a>(pair: &'a str, name: &str) -> Option<Cow<'a, [u8]>> {
    let (found, value) = pair.split_once('=').unwrap_or((pair, ""));
    let named = percent_decode_str(found).eq(name.bytes())
        || found.contains('+') && percent_decode_str(&found.replace('+', " ")).eq(name.bytes());
    named.then(|| percent_decode_str(value).into())
}
