//! Recognises secrets, and keeps them out of the files that are written for Git.
//!
//! Azure marks some named values as secret. People also write passwords straight into policies and
//! URLs, so the import recognises those by their names and by their form.

use std::sync::LazyLock;

use aho_corasick::{AhoCorasick, MatchKind};
use regex::{Captures, Regex};

use crate::markers::SECRET_START;
use crate::xml::{Element, is_expression};

const HIDDEN: &str = "(hidden)";
/// A shorter secret would match other text by chance.
const MIN_SEARCHED_LENGTH: usize = 8;

const SECRET_WORDS: &str = "password|passwd|passphrase|pwd|pass|secret|key|token|sig|signature|sas|\
    credentials?|connection-?string|authorization|auth|cookie";

/// In descriptive text, a `key=...` with a shorter value is taken to be an example.
pub(crate) const MIN_SECRET_LENGTH_IN_PROSE: usize = 16;

fn pattern(text: &str) -> Regex {
    Regex::new(text).expect("the pattern is fixed")
}

/// Whether a header, a variable or a named value of this name is likely to hold a secret.
pub(crate) fn is_secret_name(name: &str) -> bool {
    static SECRET: LazyLock<Regex> = LazyLock::new(|| {
        pattern(&format!(
            "(?i)({SECRET_WORDS})([-_. ]?(v?[0-9]+|value|dev|test|prod))?$|password|secret"
        ))
    });
    static HARMLESS: LazyLock<Regex> = LazyLock::new(|| {
        pattern(
            "(?i)(cache|counter|idempotency|limit|partition|public|routing|row|sort)[-_. ]?key$|(bypass|ur[il]|name)$",
        )
    });
    SECRET.is_match(name) && !HARMLESS.is_match(name)
}

/// Whether a query parameter of this name is likely to hold a secret. Azure Functions take their
/// key in `code`.
pub(crate) fn is_secret_field(name: &str) -> bool {
    name.eq_ignore_ascii_case("code") || is_secret_name(name)
}

static LONG_WORD: LazyLock<Regex> = LazyLock::new(|| pattern("[A-Za-z0-9+_~%]{24,}={0,2}"));

fn is_random(word: &str) -> bool {
    let digits = word.bytes().filter(u8::is_ascii_digit).count();
    word.ends_with('=') || digits >= 3 && digits < word.len() && !word.contains("%2")
}

/// Whether `text` contains something that looks like a key or like credentials.
pub(crate) fn looks_secret(text: &str) -> bool {
    static AUTHORIZATION: LazyLock<Regex> = LazyLock::new(|| pattern(r"^(Basic|Bearer) +\S+$"));
    LONG_WORD.find_iter(text).any(|word| is_random(word.as_str()))
        || AUTHORIZATION.is_match(text) && !text.contains("realm=")
        || has_secret_field(text)
}

static FIELD: LazyLock<Regex> =
    LazyLock::new(|| pattern(r#"([A-Za-z0-9_.-]+)=([^&;\s"'<{=\\\x{e000}][^&;\s"'<\\]*)"#));
static USERINFO: LazyLock<Regex> = LazyLock::new(|| pattern(r#"://[^/\s"@]+@"#));

/// Whether `text` contains something like `sig=abc` or `https://user:password@`.
pub(crate) fn has_secret_field(text: &str) -> bool {
    USERINFO.is_match(text) || FIELD.captures_iter(text).any(|found| is_secret_field(&found[1]))
}

/// Whether a body, or CEL that makes one, has something like `"password": "abc"` or `<password>abc`.
pub(crate) fn has_secret_member(text: &str) -> bool {
    static MEMBER: LazyLock<Regex> =
        LazyLock::new(|| pattern(r#"([\w.-]+)(?:\\?["']?\s*:\s*\\?["']|>\s*)[^\s"'\\<]"#));
    let is_closing_tag =
        |found: &Captures| found.get(0).is_some_and(|all| text[..all.start()].ends_with('/'));
    MEMBER.captures_iter(text).any(|found| is_secret_name(&found[1]) && !is_closing_tag(&found))
}

/// Hides the values that [`has_secret_field`] finds, except for field values of under `min_length`
/// bytes.
pub(crate) fn hide_fields(text: &str, min_length: usize) -> String {
    let is_secret = |found: &Captures| found[2].len() >= min_length && is_secret_field(&found[1]);
    let text = FIELD.replace_all(text, |found: &Captures| match is_secret(found) {
        true => format!("{}={HIDDEN}", &found[1]),
        false => found[0].into(),
    });
    USERINFO.replace_all(&text, format!("://{HIDDEN}@")).into()
}

/// Hides passwords in a specification's URLs, and keys that it gives as a parameter's default.
pub(crate) fn hide_in_specification(text: &str) -> String {
    static DEFAULT: LazyLock<Regex> =
        LazyLock::new(|| pattern(r#"(\bdefault["']?\s*:\s*["']?)([A-Za-z0-9+/_=-]{24,})"#));
    let text = DEFAULT.replace_all(text, |found: &Captures| match looks_secret(&found[2]) {
        true => format!("{}{HIDDEN}", &found[1]),
        false => found[0].into(),
    });
    hide_fields(&text, MIN_SECRET_LENGTH_IN_PROSE)
}

/// A value for a message, with whatever looks like a secret hidden.
pub(crate) fn shown(value: &str) -> String {
    hide_likely_secrets(value)
}

/// Hides whatever could be a secret in a policy's text.
fn hide_likely_secrets(text: &str) -> String {
    static SECRET_WORD: LazyLock<Regex> = LazyLock::new(|| {
        pattern(&format!(r"(?i)({SECRET_WORDS})[0-9]*\b|GetBytes|\b(Basic|Bearer|code)\b"))
    });
    static STRING: LazyLock<Regex> =
        LazyLock::new(|| pattern(r#""(?:[^"\\]|\\.)*"|'[^'\n]{2,}'|>[^<>\n]+</"#));
    static AUTHORIZATION: LazyLock<Regex> =
        LazyLock::new(|| pattern(r#"\b(Basic|Bearer) +[^\s"{]+"#));
    let text = hide_fields(text, 0);
    let text = AUTHORIZATION.replace_all(&text, format!("$1 {HIDDEN}"));
    let text = LONG_WORD.replace_all(&text, |found: &Captures| {
        if is_random(&found[0]) { HIDDEN.into() } else { found[0].to_owned() }
    });
    // In each statement, hide the strings that follow a word such as `password`.
    let (mut shown, mut from, mut follows_secret_word) = (String::new(), 0, false);
    for string in STRING.find_iter(&text) {
        let before = &text[from..string.start()];
        let statement = before.rsplit(';').next().unwrap_or_default();
        follows_secret_word = follows_secret_word && statement.len() == before.len()
            || SECRET_WORD.is_match(statement);
        shown.push_str(before);
        let inner = string.as_str().trim_matches(['"', '\'', '>', '<', '/']);
        let is_hidden = follows_secret_word && !inner.trim().is_empty() && !inner.starts_with("{{");
        shown.push_str(&if is_hidden {
            string.as_str().replacen(inner, HIDDEN, 1)
        } else {
            string.as_str().into()
        });
        follows_secret_word |= SECRET_WORD.is_match(inner);
        from = string.end();
    }
    shown + &text[from..]
}

/// A policy as XML for a comment, with its secrets hidden. A long policy is truncated.
pub(crate) fn redacted_xml(element: &Element) -> String {
    const MAX_LINES: usize = 24;
    let mut lines = Vec::new();
    write_redacted(&mut lines, element, 0, false);
    if lines.len() > MAX_LINES {
        lines.truncate(MAX_LINES);
        lines.push("...".into());
    }
    lines.join("\n")
}

fn write_redacted(
    lines: &mut Vec<String>,
    element: &Element,
    depth: usize,
    is_within_secret: bool,
) {
    let is_named_secret = element.attribute("name").is_some_and(is_secret_field);
    let is_policy = ["validate-", "-by-key"].iter().any(|part| element.name.contains(part));
    let is_secret =
        is_within_secret || is_named_secret || is_secret_name(&element.name) && !is_policy;
    let shown = |text: &str, is_secret: bool| {
        let is_reference = text.starts_with("{{") && text.find("}}") == Some(text.len() - 2);
        let is_flag = text.eq_ignore_ascii_case("true") || text.eq_ignore_ascii_case("false");
        match (is_secret && !text.is_empty() && !is_reference && !is_flag, is_expression(text)) {
            (true, false) => HIDDEN.into(),
            (true, true) => hide_likely_secrets(&format!("key {}", text.replace(';', "; key ")))
                .replace("; key ", ";")
                .replacen("key ", "", 1),
            (false, _) => hide_likely_secrets(text),
        }
    };
    let attribute = |(name, value): &(String, String)| {
        let is_secret = is_secret_name(name) && name != "key"
            || name == "body"
            || is_secret && name.ends_with("value");
        format!(" {name}=\"{}\"", shown(value.trim(), is_secret))
    };
    let (name, pad) = (&element.name, "  ".repeat(depth));
    let start = format!("<{name}{}", element.attributes.iter().map(attribute).collect::<String>());
    let text = shown(element.text.trim(), is_secret);
    let whole = match (element.children.is_empty(), text.is_empty()) {
        (true, true) => format!("{start} />"),
        (true, false) => format!("{start}>{text}</{name}>"),
        (false, _) => format!("{start}>{text}"),
    };
    for (at, line) in whole.lines().filter(|line| !line.trim().is_empty()).enumerate() {
        lines.push(format!("{pad}{}{}", if at == 0 { "" } else { "  " }, line.trim()));
    }
    if !element.children.is_empty() {
        element
            .children
            .iter()
            .for_each(|child| write_redacted(lines, child, depth + 1, is_secret));
        lines.push(format!("{pad}</{name}>"));
    }
}

/// The keys and secret values that an export contains. The import searches all other text for them.
pub(crate) struct KnownSecrets(Option<AhoCorasick>);

impl KnownSecrets {
    pub(crate) fn new<'a>(values: impl Iterator<Item = &'a str>) -> Self {
        let values = values.map(str::trim).filter(|value| value.len() >= MIN_SEARCHED_LENGTH);
        Self(AhoCorasick::builder().match_kind(MatchKind::LeftmostLongest).build(values).ok())
    }

    pub(crate) fn appear_in(&self, text: &str) -> bool {
        text.contains(SECRET_START) || self.0.as_ref().is_some_and(|all| all.is_match(text))
    }

    pub(crate) fn hide(&self, text: &str) -> String {
        let mut shown = String::new();
        let Some(all) = &self.0 else { return text.into() };
        all.replace_all_with(text, &mut shown, |_, _, shown| {
            shown.push_str("REDACTED");
            true
        });
        shown
    }
}
