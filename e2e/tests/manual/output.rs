//! Whether a command printed what its page shows.

use std::collections::HashMap;
use std::sync::LazyLock;

use regex::Regex;

static KEY: LazyLock<Regex> = LazyLock::new(|| Regex::new(r"\b[0-9a-f]{32}\b").unwrap());
/// Times and kubectl's ages, which differ in each run.
static PASSING: LazyLock<Regex> =
    LazyLock::new(|| Regex::new(r"\d{4}-\d\d-\d\dT[\d:.]+Z|  (\d+m)?\d+[sm]$").unwrap());

/// The real key for each one that the page has shown. One that is shown twice has to be the same
/// both times, and two that differ have to differ.
#[derive(Default, Clone)]
pub(crate) struct Keys(HashMap<String, String>);

fn plain(line: &str) -> String {
    Vec::from_iter(PASSING.replace_all(line.trim_end(), " TIME").split_whitespace()).join(" ")
}

impl Keys {
    /// As the reader would paste them.
    pub(crate) fn put_in(&self, command: &str) -> String {
        self.0.iter().fold(command.into(), |command, (shown, real)| command.replace(shown, real))
    }

    /// `...` stands for any text within a line, and on a line of its own for any lines.
    pub(crate) fn fit(&mut self, shown: &[String], real: &str) -> bool {
        let line = |line: &String| match plain(line).as_str() {
            "..." => "(?:.*\n)*?".into(),
            line => {
                let literal = regex::escape(line).replace(r"\.\.\.", ".*");
                format!("{}\n", KEY.replace_all(&literal, "([0-9a-f]{32})"))
            }
        };
        let pattern = Regex::new(&format!("^{}\n*$", String::from_iter(shown.iter().map(line))));
        let real: String = real.lines().map(|line| plain(line) + "\n").collect();
        let Some(found) = pattern.unwrap().captures(&real) else { return false };
        let mut keys = self.clone();
        let shown_keys = shown.iter().flat_map(|line| KEY.find_iter(line));
        for (shown, real) in shown_keys.zip(found.iter().skip(1).flatten()) {
            let (shown, real) = (shown.as_str(), real.as_str());
            if keys.0.iter().any(|known| (known.0 == shown) != (known.1 == real)) {
                return false;
            }
            keys.0.insert(shown.into(), real.into());
        }
        *self = keys;
        true
    }
}

#[test]
fn only_dots_times_and_the_keys_own_digits_may_differ() {
    let [a, b, x, y] = ["a", "b", "1", "2"].map(|digit| digit.repeat(32));
    for (shown, real, expected) in [
        ("one\n...\nfour".into(), "one\r\ntwo\nthree\nfour\n".into(), true),
        ("one\n...\nfour".into(), "one\nfour\nfive".into(), false),
        ("in ... s".into(), "in 5 s".into(), true),
        ("in ... s".into(), "in 5\n s".into(), false),
        ("app   True   3s".into(), "app  True  1m2s".into(), true),
        ("app   True   3s".into(), "app  False  3s".into(), false),
        (format!("{a} {b} {a}"), format!("{x} {y} {x}"), true),
        (format!("{a} {b} {a}"), format!("{x} {y} {y}"), false),
        (format!("{a} {b}"), format!("{x} {x}"), false),
    ] {
        let lines = Vec::from_iter(shown.lines().map(String::from));
        assert_eq!(Keys::default().fit(&lines, &real), expected, "{shown}\n{real}");
    }
}
