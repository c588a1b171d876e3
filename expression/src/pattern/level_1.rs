//! How a gateway of feature level 1 reads a pattern, to tell whether it would take one.

use regex_syntax::ParserBuilder;
use regex_syntax::hir::Hir;

/// It gives the pattern to the regex crate, with ASCII classes for `\d`, `\s` and `\w`, and without
/// Unicode if the pattern has the flag `i`.
pub(super) fn parse(source: &str) -> Option<Hir> {
    let (mut rewritten, mut characters) = (String::new(), source.chars());
    while let Some(character) = characters.next() {
        match (character == '\\').then(|| characters.next()).flatten() {
            Some('d') => rewritten.push_str("[0-9]"),
            Some('D') => rewritten.push_str("[^0-9]"),
            Some('s') => rewritten.push_str(r"[\t\n\f\r ]"),
            Some('S') => rewritten.push_str(r"[^\t\n\f\r ]"),
            Some('w') => rewritten.push_str("[0-9A-Za-z_]"),
            Some('W') => rewritten.push_str("[^0-9A-Za-z_]"),
            Some('b') => rewritten.push_str(r"(?-u:\b)"),
            Some('B') => rewritten.push_str(r"(?-u:\B)"),
            Some(sign @ ('<' | '>')) => rewritten.push(sign),
            escaped => rewritten.extend(std::iter::once(character).chain(escaped)),
        }
    }
    let mut flags = source.split("(?").skip(1).flat_map(|rest| {
        rest.chars().take_while(|flag| flag.is_ascii_alphabetic() || *flag == '-')
    });
    let is_unicode = !flags.any(|flag| flag == 'i');
    ParserBuilder::new().unicode(is_unicode).utf8(false).build().parse(&rewritten).ok()
}
