//! What holds for any text, for the seeded tests and the fuzzer.

use super::parser::parse;

const FIELDS: [&str; 2] = ["name", "state"];

pub(crate) fn check(text: &str) {
    let admits = |filter: &str, name: &str| {
        parse(filter, &FIELDS).ok().map(|filter| filter.admits(&|field| [name, "a"][field]))
    };
    if let Some((plain, negated)) = admits(text, "a").zip(admits(&format!("not ({text})"), "a")) {
        assert_ne!(plain, negated, "a filter and its negation agree");
    }
    let quoted = format!("name eq '{}'", text.replace('\'', "''"));
    if quoted.len() <= 2048 {
        let (same, other) = (admits(&quoted, text), admits(&quoted, &format!("{text}x")));
        assert_eq!((same, other), (Some(true), Some(false)), "a quoted text is not text");
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::{Config, RngSeed};

    const PIECES: &str = "(name eq 'a'|state ne 'é'|contains\\(name,''\\)|substringof| and | or |not |\
                          [(),' ]|eq|true|null|datetime|name|\\PC){0,12}";

    proptest! {
        #![proptest_config(Config { cases: 5000, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() })]

        #[test]
        fn any_text_is_read_or_refused(text in PIECES) {
            super::check(&text);
        }
    }
}
