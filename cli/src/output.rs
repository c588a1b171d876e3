//! Printing. A closed pipe is not an error, and text from users cannot send control codes to the
//! terminal.

use std::fmt::Display;
use std::io::Write;

use serde::Serialize;

#[derive(Debug, Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub(crate) enum Format {
    Json,
    Yaml,
}

impl Format {
    pub(crate) fn print(self, value: &impl Serialize) -> anyhow::Result<()> {
        let text = match self {
            Self::Json => serde_json::to_string_pretty(value)?,
            Self::Yaml => serde_saphyr::to_string(value)?,
        };
        print(text.strip_suffix('\n').unwrap_or(&text));
        Ok(())
    }
}

/// Prints a result on standard output.
pub(crate) fn print(text: impl Display) {
    writeln!(std::io::stdout(), "{text}").ok();
}

/// Prints a note on standard error.
pub(crate) fn note(text: impl Display) {
    writeln!(std::io::stderr(), "{text}").ok();
}

/// Untrusted text on one line, with control characters escaped.
pub(crate) fn plain(text: &str) -> String {
    let escape = |c: char| if c.is_control() { c.escape_default().to_string() } else { c.into() };
    text.chars().map(escape).collect()
}

/// Prints a table. A row's cells beyond the last column of `head` are left out.
pub(crate) fn table(head: &[&str], rows: impl IntoIterator<Item = impl AsRef<[String]>>) {
    let cell = |text: &str| if text.is_empty() { "-".into() } else { plain(text) };
    let mut all: Vec<Vec<String>> = vec![head.iter().map(|text| cell(text)).collect()];
    all.extend(rows.into_iter().map(|row| row.as_ref().iter().map(|text| cell(text)).collect()));
    let width =
        |column: usize| all.iter().map(|row| row[column].chars().count()).max().unwrap_or(0);
    let widths: Vec<_> = (0..head.len()).map(width).collect();
    for row in &all {
        let cells: Vec<_> =
            row.iter().zip(&widths).map(|(cell, width)| format!("{cell:width$}")).collect();
        print(cells.join("   ").trim_end());
    }
}

/// An error and its causes, each shown once. A refusal by the API server is shown as the server's
/// own message.
pub(crate) fn describe(error: &anyhow::Error) -> String {
    let mut parts: Vec<String> = Vec::new();
    for cause in error.chain() {
        if let Some(kube::Error::Api(status)) = cause.downcast_ref() {
            parts.push(status.message.clone());
            break;
        }
        let text = cause.to_string();
        if !parts.iter().any(|earlier| earlier.contains(&text)) {
            parts.push(text);
        }
    }
    parts.join(": ")
}
