//! Keeps keys and whatever looks like a credential out of what `explain` prints.

use http::{HeaderName, HeaderValue};
use keygate_snapshot::{KeyNames, query};

pub(super) const MASK: &str = "***";

pub(super) fn name_of(pair: &str) -> &str {
    pair.split('=').next().unwrap_or_default()
}

pub(super) fn masked_query(query: &str, is_masked: impl Fn(&str) -> bool) -> String {
    let mask = |pair: &str| match is_masked(name_of(pair)) {
        true => format!("{}={MASK}", name_of(pair)),
        false => pair.into(),
    };
    query.split('&').map(mask).collect::<Vec<_>>().join("&")
}

pub(super) fn is_for_a_key(name: &str, names: &KeyNames) -> bool {
    let is = |known| query::values(name, known).next().is_some();
    is(&names.query) || is(KeyNames::USUAL_QUERY)
}

pub(super) fn may_be_secret(name: &str) -> bool {
    let name = name.to_ascii_lowercase();
    matches!(name.as_str(), "code" | "sig")
        || ["auth", "cookie", "credential", "key", "passw", "secret", "signature", "token"]
            .iter()
            .any(|word| name.contains(word))
}

pub(super) fn header_line(name: &HeaderName, value: &HeaderValue) -> String {
    let value = String::from_utf8_lossy(value.as_bytes());
    format!("{name}: {}", if may_be_secret(name.as_str()) { MASK } else { &value })
}
