//! Which of .NET's regular expressions mean the same in RE2, for printable ASCII.

use super::error::Translated;

const ESCAPES: &str = "dDsSwWtnrfvxupP";
const OUTSIDE_A_CLASS: &str = "bBAz";
const GROUPS: [&str; 4] = [":", "i)", "i:", "<"];

/// Whatever else RE2 cannot read is refused when the policy is checked.
pub(super) fn check(pattern: &str) -> Translated<()> {
    let refuse = |what: &str| Err(format!("a pattern with {what}, which RE2 would read otherwise"));
    let (mut rest, mut is_in_class) = (pattern, false);
    while let Some(next) = rest.chars().next() {
        rest = &rest[next.len_utf8()..];
        match (next, is_in_class) {
            ('\\', _) => {
                let escaped = rest.chars().next().unwrap_or('\\');
                let is_shared =
                    ESCAPES.contains(escaped) || !is_in_class && OUTSIDE_A_CLASS.contains(escaped);
                if escaped.is_alphanumeric() && !is_shared {
                    return refuse(&format!("`\\{escaped}`"));
                }
                rest = rest.get(escaped.len_utf8()..).unwrap_or_default();
            }
            ('-', true) if rest.starts_with('[') => {
                return refuse("one class subtracted from another");
            }
            ('[', true) if rest.starts_with(':') => return refuse("`[:` in a class"),
            (']', true) => is_in_class = false,
            ('[', false) => {
                is_in_class = true;
                rest = rest.strip_prefix('^').unwrap_or(rest);
                rest = rest.strip_prefix(']').unwrap_or(rest);
            }
            ('(', false)
                if rest
                    .strip_prefix('?')
                    .is_some_and(|own| !GROUPS.iter().any(|known| own.starts_with(known))) =>
            {
                return refuse("a group or an option that starts with `(?`");
            }
            _ => {}
        }
    }
    Ok(())
}

#[test]
fn only_syntax_that_both_read_alike_passes() {
    for same in [r"^\d+-[a-z]$", r"[]a-]-[b]", r"(?i)\b(?:a|b)\[-\[", r"[\w.-]+"] {
        assert_eq!(check(same), Ok(()), "{same}");
    }
    for other in
        [r"^[a-z-[aeiou]]+$", r"[^\w-[\d]]", "[[:alpha:]]", r"(a)\1", r"\Qa\E", "(?U)a+", r"[\b]"]
    {
        assert!(check(other).is_err(), "{other}");
    }
}
