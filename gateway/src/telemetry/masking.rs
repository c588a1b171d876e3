//! Keeping keys out of logs and spans. A gateway has only digests, so it finds a key by cutting text
//! into words and looking each word up.

use std::borrow::Cow;

use keygate_snapshot::{KeyDigest, Snapshot};
use serde_json::Value;

const MASK: &str = "[key]";
/// Shorter words are not looked up as keys.
const SHORTEST_KEY: usize = 8;
/// The hexadecimal digits of a key that keygate has made.
const DIGITS: usize = 32;
/// Longer runs of digits are not searched, since each place in one costs a digest.
const LONGEST_RUN: usize = 40;

/// Masks the keys in a path, a host or an id from the client.
pub(crate) fn without_keys<'a>(text: &'a str, snapshot: &Snapshot) -> Cow<'a, str> {
    if text.len() < SHORTEST_KEY {
        return text.into();
    }
    let is_key = |word: &&str| {
        word.len() >= SHORTEST_KEY && snapshot.holder(&KeyDigest::of(word.as_bytes())).is_some()
    };
    let mut clean = Cow::Borrowed(text);
    for segment in text.split('/').filter(|segment| segment.len() >= SHORTEST_KEY) {
        let words = segment.split(|c: char| !c.is_ascii_alphanumeric());
        let values = segment.split(['&', ';']).filter_map(|pair| Some(pair.split_once('=')?.1));
        let parts =
            values.chain(words).chain(embedded(segment)).filter(|part| part.len() < segment.len());
        for key in std::iter::once(segment).chain(parts).filter(is_key) {
            clean = clean.replace(key, MASK).into();
        }
    }
    clean
}

/// What may be a key with other letters or digits round it.
fn embedded(text: &str) -> impl Iterator<Item = &str> {
    let runs = text.split(|c: char| !c.is_ascii_hexdigit());
    runs.filter(|run| (DIGITS..=LONGEST_RUN).contains(&run.len()))
        .flat_map(|run| (0..=run.len() - DIGITS).map(move |at| &run[at..at + DIGITS]))
}

/// Masks the keys in a value from `setLogField`, which may be any text. `own_key` is the call's
/// key, which is masked at any position and in any letter case.
pub(crate) fn mask_keys(value: &mut Value, own_key: Option<&str>, snapshot: &Snapshot) {
    match value {
        Value::String(text) => *text = masked(text, own_key, snapshot),
        Value::Array(items) => items.iter_mut().for_each(|item| mask_keys(item, own_key, snapshot)),
        Value::Object(fields) => {
            fields.values_mut().for_each(|field| mask_keys(field, own_key, snapshot));
            let renamed = std::mem::take(fields).into_iter();
            *fields =
                renamed.map(|(name, field)| (masked(&name, own_key, snapshot), field)).collect();
        }
        Value::Number(number) if masked(&number.to_string(), own_key, snapshot) == MASK => {
            *value = MASK.into();
        }
        Value::Number(_) | Value::Bool(_) | Value::Null => {}
    }
}

pub(crate) fn masked(text: &str, own_key: Option<&str>, snapshot: &Snapshot) -> String {
    let mut clean = text.to_owned();
    if let Some(key) = own_key.map(str::to_ascii_lowercase) {
        for (at, _) in text.to_ascii_lowercase().rmatch_indices(&key) {
            clean.replace_range(at..at + key.len(), MASK);
        }
    }
    // A supplied key may hold any visible character, so the text is cut in several ways.
    let separators: [fn(char) -> bool; 5] = [
        |c| !c.is_ascii_graphic(),
        |c| !c.is_ascii_graphic() || ",;\"'".contains(c),
        |c| !c.is_ascii_alphanumeric() && !"+/=".contains(c),
        |c| !c.is_ascii_alphanumeric() && !"-_.".contains(c),
        |c| !c.is_ascii_alphanumeric() && !"-_".contains(c),
    ];
    let words = separators.iter().flat_map(|separates| text.split(separates));
    let mut words: Vec<_> = words.filter(|w| w.len() >= SHORTEST_KEY || *w == text).collect();
    words.sort_unstable_by_key(|word| (std::cmp::Reverse(word.len()), *word));
    words.dedup();
    for word in words {
        if snapshot.holder(&KeyDigest::of(word.as_bytes())).is_some() {
            clean = clean.replace(word, MASK);
        }
    }
    without_keys(&clean, snapshot).into_owned()
}
