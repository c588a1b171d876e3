//! `matches` reads patterns as RE2 does.

pub mod properties;

use keygate_expression::{Budget, Compiler, Expression, Section};
use properties::Sample;

fn compile(pattern: &str) -> Result<Expression, String> {
    let text = format!("api.matches(r'{pattern}')");
    Compiler::default().compile(&text, Section::Inbound, &[]).map_err(|error| error.to_string())
}

fn assert_matches(pattern: &str, matching: &[&str], others: &[&str]) {
    let expression = compile(pattern).unwrap_or_else(|error| panic!("{pattern}: {error}"));
    for (texts, expected) in [(matching, true), (others, false)] {
        for text in texts {
            let found = expression.holds(&Sample(text), &Budget::default());
            assert_eq!(found, Ok(expected), "{pattern} on {text:?}");
        }
    }
}

#[test]
fn a_pattern_matches_what_it_matches_in_re2() {
    let cases: &[(&str, &[&str], &[&str])] = &[
        // Classes.
        ("^[a&&b]$", &["a", "&", "b"], &["c"]),
        ("^[a~~b]$", &["a", "~"], &["c"]),
        ("^[+--]$", &["+", ",", "-"], &["a"]),
        ("^[a[b]]$", &["a]", "[]"], &["a", "b"]),
        ("^[]a]$", &["]", "a"], &["b"]),
        ("^[^]a]$", &["b", "\n", "é"], &["]"]),
        (r"^[\w-.]+$", &["a-_.9"], &["é", "/"]),
        (r"^[^\D]$", &["7"], &["٣", "x"]),
        ("^[[:^alpha:]x]$", &["é", "1", "x"], &["y"]),
        ("^[:alpha:]$", &[":", "p"], &["z"]),
        (r"^\s$", &[" ", "\x0c"], &["\x0b", "\u{a0}"]),
        (r"^\pL{2,64}\p{^Greek}$", &["éλz"], &["ééλ", "1éz"]),
        // Braces.
        ("^/u/{id}$", &["/u/{id}"], &["/u/"]),
        ("^a{,2}$", &["a{,2}"], &["aa"]),
        ("^a{1, 2}b{01}{$", &["a{1, 2}b{01}{"], &["ab{"]),
        ("^a{2}b{1,}c{0,1}?$", &["aabb", "aabc"], &["ab"]),
        // Escapes.
        (r"^\Qa.(\E+\Q*", &["a.((*"], &["ab(*"]),
        (r"^\101\0\12\x41\x{e9}\<$", &["A\0\nAé<"], &[""]),
        (r"^[\u4e00-\u9fa5]\p{Alphabetic}$", &["中é"], &["aé"]),
        // Assertions.
        (r"\Aa\z", &["a"], &["a\n"]),
        ("a$", &["a"], &["a\n"]),
        ("(?m)^b$", &["a\nb\nc"], &["a\rb"]),
        (r"\B", &["ab", "é"], &["aéa"]),
        (r"\bx\b", &["éxé"], &["ax"]),
        // Flags.
        ("(?i)^é[à-ÿ].$", &["ÉÀß"], &["eaß"]),
        ("(?i)^σ+ks$", &["Σς\u{212a}ſ", "σKS"], &["sks"]),
        (r"(?i)^k\b", &["K"], &["\u{212a}"]),
        (r"(?i)^[^a]\p{Lu}$", &["éé"], &["Aé"]),
        ("^(a(?i)b|c)d$", &["aBd", "Cd"], &["Abd", "cD"]),
        ("^.(?s).$", &["a\n"], &["\na"]),
        (r"^\(?x\)$", &["(x)", "x)"], &["x"]),
        ("^(?P<one>a)(?<two>b)$", &["ab"], &["a"]),
    ];
    for (pattern, matching, others) in cases {
        assert_matches(pattern, matching, others);
    }
}

#[test]
fn a_pattern_can_tell_more_characters_apart_than_there_are_codes() {
    let letters: Vec<_> = ('\u{4e00}'..).take(140).map(String::from).collect();
    assert_matches(&format!(r"^a({})a$|\B", letters.join("|")), &["a\u{4e8b}a", "é"], &["aéa"]);
}

#[test]
fn ignoring_case_leaves_room_for_a_long_repeat() {
    assert_matches("(?i)^[a-z]{1,500}$", &["Ask"], &["a1"]);
}

#[test]
fn a_pattern_that_is_not_valid_is_refused() {
    let deep = "(".repeat(1000) + &")".repeat(1000);
    let patterns = r"
        a{4097} (a{70}){70} a{2,1} a{99999999999} * {2} (|*)
        [\b] [a-\d] [z-a] [] [a [[:digits:]] \C \Z \E \e \1 \8 \é \x4 \x{110000} \p{Nothing} \p
        (?x)a (?u)a (?-)a (?i (?=a) (?<!a) (?P<>a) (?P=a) (a a)
    ";
    for pattern in patterns.split_whitespace().chain([&*deep]) {
        let error = compile(pattern).err().unwrap_or_default();
        assert!(error.contains("correct the pattern"), "{pattern:.40}: {error}");
    }
}

#[test]
fn a_pattern_that_worked_in_a_release_still_works_and_only_new_syntax_needs_a_new_gateway() {
    let level = |pattern: &str| {
        let text = format!("'a'.matches(r'{pattern}')");
        Compiler::default().compile(&text, Section::Inbound, &[]).unwrap().level()
    };
    let released = [r"^\d++$", "a{2}{3}", "^a{1,500}$", r"[\w-.]", r"(?i)^get\b", r"\<a\>"];
    assert_eq!(released.map(level), [1; 6]);
    let new = ["^/u/{id}$", r"\Qa.b\E", r"\101", r"(?i)\p{Greek}", "^.{1,256}$", "^[^/]{1,100}$"];
    assert_eq!(new.map(level), [2; 6]);
}
