//! The findings that go in an import's report, and functions that format their text.

use std::fmt;
use std::rc::Rc;

/// A line in a file of the export.
#[derive(Debug, Clone, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Location {
    pub file: Rc<str>,
    pub line: usize,
}

impl Location {
    pub(crate) fn start_of(file: &str) -> Self {
        Self { file: file.into(), line: 1 }
    }

    pub(crate) fn on_line(&self, line: usize) -> Self {
        Self { line, ..self.clone() }
    }
}

impl fmt::Display for Location {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.file, self.line)
    }
}

/// Something that the import changed, left out or could not translate. The sentences are Markdown,
/// so text from the export has to go through [`code_span`].
#[derive(Debug, Clone, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Finding {
    pub location: Option<Location>,
    pub message: String,
    pub remedy: String,
    /// The policy as Azure had it, without its secrets.
    pub original: String,
}

impl Finding {
    pub(crate) fn new(message: impl Into<String>, remedy: impl Into<String>) -> Self {
        Self { message: message.into(), remedy: remedy.into(), ..Self::default() }
    }

    pub(crate) fn note(message: impl Into<String>) -> Self {
        Self::new(message, "")
    }

    pub(crate) fn unreadable(reason: &str, location: &Location) -> Self {
        Self::new(format!("This cannot be read: {reason}."), "Mend it, and import again.")
            .at(location)
    }

    /// Sets the location, unless the finding already has one, which is the more precise.
    pub(crate) fn at(mut self, location: &Location) -> Self {
        self.location.get_or_insert_with(|| location.clone());
        self
    }
}

/// Untrusted text as a Markdown code span. The text cannot break out of the span, even in a table.
pub(crate) fn code_span(text: &str) -> String {
    let shown = text.chars().take(200).map(|c| match c {
        '`' => '\'',
        '|' => '¦',
        c if is_unprintable(c) => ' ',
        c => c,
    });
    let shown: String = shown.collect();
    if shown.trim().is_empty() { "`\"\"`".into() } else { format!("`{shown}`") }
}

/// Whether `c` could end a line, control a terminal or reorder the text around it.
pub(crate) fn is_unprintable(c: char) -> bool {
    c.is_control()
        || matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}' | '\u{e000}'..='\u{e003}')
        || matches!(c, '\u{feff}' | '\u{fffe}' | '\u{ffff}')
}

/// Such as `1 Api` or `3 Apis`.
pub(crate) fn count(number: usize, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}
