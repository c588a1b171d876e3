//! Reads and edits a query string, leaving every parameter it does not touch byte for byte.

use std::borrow::Cow;

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};

const RESERVED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');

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

fn value_of<'a>(pair: &'a str, name: &str) -> Option<Cow<'a, [u8]>> {
    let (found, value) = pair.split_once('=').unwrap_or((pair, ""));
    let named = percent_decode_str(found).eq(name.bytes())
        || found.contains('+') && percent_decode_str(&found.replace('+', " ")).eq(name.bytes());
    named.then(|| percent_decode_str(value).into())
}
