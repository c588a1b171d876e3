//! People's text in any script: cut to a length, and made comparable for a search.

use std::borrow::Cow;

use icu_normalizer::DecomposingNormalizerBorrowed;
use unicode_segmentation::UnicodeSegmentation;

/// A character as people see it may be built from many code points. This bounds a cut text's bytes.
const MAX_BYTES_PER_CHARACTER: usize = 32;
const MAX_NAME_CHARACTERS: usize = 160;

/// Makes `text` safe to show on one line: control and bidirectional characters become spaces, and
/// the result has at most `chars` code points.
pub(crate) fn one_line(text: &str, chars: usize) -> String {
    let is_invisible =
        |c: char| c.is_control() || matches!(c, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
    text.replace(is_invisible, " ").trim().chars().take(chars).collect()
}

/// The first `characters` of `text`, and an ellipsis if there are more.
pub(crate) fn truncate(text: &str, characters: usize) -> Cow<'_, str> {
    if text.len() <= characters {
        return text.into();
    }
    let bounded = &text[..text.floor_char_boundary(characters * MAX_BYTES_PER_CHARACTER)];
    match bounded.grapheme_indices(true).nth(characters).map_or(bounded.len(), |(at, _)| at) {
        end if end == text.len() => text.into(),
        end => format!("{}…", text[..end].trim_end()).into(),
    }
}

/// A name for a list. A long name loses its middle, since similar names often differ at their end.
pub(crate) fn short_name(name: &str) -> Cow<'_, str> {
    if let Cow::Borrowed(whole) = truncate(name, MAX_NAME_CHARACTERS) {
        return whole.into();
    }
    let mut from_end = name.grapheme_indices(true).rev();
    let end = from_end.nth(MAX_NAME_CHARACTERS / 2 - 1).map_or(0, |(at, _)| at);
    format!("{}{}", truncate(name, MAX_NAME_CHARACTERS / 2), &name[end..]).into()
}

/// `text` as a search compares it: in lower case, and with no accents.
pub(crate) fn fold(text: &str) -> String {
    if text.is_ascii() {
        return text.to_ascii_lowercase();
    }
    let decomposed = DecomposingNormalizerBorrowed::new_nfkd().normalize_iter(text.chars());
    let mut folded = String::with_capacity(text.len());
    for letter in decomposed.flat_map(char::to_lowercase) {
        match letter {
            // Accents, and the optional vowel marks of Hebrew and Arabic.
            '\u{300}'..='\u{36f}' | '\u{591}'..='\u{5bd}' | '\u{64b}'..='\u{65f}' => {}
            // Unicode does not decompose these.
            'ß' => folded += "ss",
            'æ' => folded += "ae",
            'œ' => folded += "oe",
            'ø' => folded += "o",
            'ł' => folded += "l",
            'đ' => folded += "d",
            'ı' => folded += "i",
            'ς' => folded += "σ",
            '’' => folded += "'",
            other => folded.push(other),
        }
    }
    folded
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn text_is_cut_between_whole_characters() {
        for (text, expected) in [
            ("abc", "abc"),
            ("abcd", "abc…"),
            ("日本語", "日本語"),
            ("Жизнь", "Жиз…"),
            ("abe\u{301}d", "abe\u{301}…"),
            ("ab🇯🇵🇯🇵", "ab🇯🇵…"),
        ] {
            assert_eq!(truncate(text, 3), expected);
        }
        assert!(truncate(&format!("a{}", "\u{301}".repeat(9999)), 3).len() < 100);
        let [one, two] = ["一", "二"].map(|end| format!("{}{end}", "長".repeat(300)));
        assert_ne!(short_name(&one), short_name(&two));
        assert_eq!(short_name(&one).chars().count(), MAX_NAME_CHARACTERS + 1);
    }

    #[test]
    fn a_search_ignores_case_accents_and_width() {
        for (text, typed) in [
            ("Café", "cafe"),
            ("Jose\u{301} GARCÍA", "josé garcia"),
            ("Straße Łódź", "strasse lodz"),
            ("İstanbul", "istanbul"),
            ("ＡＰＩ ｶﾞｽ", "api ガス"),
            ("مُحَمَّد", "محمد"),
        ] {
            assert_eq!(fold(text), fold(typed));
        }
        assert_ne!(fold("ガス"), fold("カス"));
    }
}
