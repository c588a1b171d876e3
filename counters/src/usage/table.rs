//! A report as CSV or JSON, piece by piece.

use std::fmt::Write;

use keygate_core::Name;

use super::report::{Dimension, Query};
use super::row::{Figures, Row};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum TableFormat {
    Csv,
    /// An array of objects.
    Json,
}

type TextColumn = (&'static str, fn(&Row) -> String);

pub struct Table {
    format: TableFormat,
    /// The columns that come before the figures.
    columns: Vec<TextColumn>,
    has_rows: bool,
}

fn text(name: &Option<Name>, part: fn(&Name) -> &str) -> String {
    name.as_ref().map_or("", part).into()
}

impl Table {
    pub fn new(format: TableFormat, query: &Query) -> Self {
        let by_subscription = query.is_by(Dimension::Subscription);
        let by_owner = by_subscription || query.is_by(Dimension::Owner);
        let all: [(bool, TextColumn); 6] = [
            (
                query.is_by(Dimension::Day),
                ("day", |row| row.day.iter().map(|day| day.to_string()).collect()),
            ),
            (by_owner, ("namespace", |row| text(&row.label.subscription, Name::namespace))),
            (by_subscription, ("subscription", |row| text(&row.label.subscription, Name::name))),
            (by_owner, ("owner", |row| row.label.owner.to_string())),
            (
                query.is_by(Dimension::Product),
                ("product", |row| text(&row.label.product, Name::as_str)),
            ),
            (query.is_by(Dimension::Api), ("api", |row| text(&row.label.api, Name::as_str))),
        ];
        let columns = all.into_iter().filter_map(|(is_shown, column)| is_shown.then_some(column));
        Self { format, columns: columns.collect(), has_rows: false }
    }

    pub fn label_names(&self) -> impl Iterator<Item = &'static str> {
        self.columns.iter().map(|(name, _)| *name)
    }

    pub fn labels(&self, row: &Row) -> impl Iterator<Item = String> {
        self.columns.iter().map(|(_, cell)| cell(row))
    }

    pub fn start(&self) -> Vec<u8> {
        let names: Vec<_> =
            self.label_names().chain(Figures::default().named().map(|(name, _)| name)).collect();
        match self.format {
            TableFormat::Csv => format!("{}\n", names.join(",")).into(),
            TableFormat::Json => "[".into(),
        }
    }

    pub fn rows(&mut self, rows: &[Row]) -> Vec<u8> {
        match self.format {
            TableFormat::Csv => self.csv(rows).unwrap_or_default(),
            TableFormat::Json => self.json(rows).into(),
        }
    }

    pub fn end(self) -> Vec<u8> {
        match self.format {
            TableFormat::Csv => Vec::new(),
            TableFormat::Json => "\n]\n".into(),
        }
    }

    /// Writing to memory cannot fail.
    fn csv(&self, rows: &[Row]) -> Option<Vec<u8>> {
        let mut csv = csv::Writer::from_writer(Vec::new());
        for row in rows {
            let texts = self.labels(row).map(spreadsheet_text);
            csv.write_record(texts.chain(row.figures.named().map(|(_, n)| n.to_string()))).ok()?;
        }
        csv.into_inner().ok()
    }

    fn json(&mut self, rows: &[Row]) -> String {
        let mut json = String::new();
        for row in rows {
            json += if std::mem::replace(&mut self.has_rows, true) { ",\n{" } else { "\n{" };
            for (name, cell) in &self.columns {
                write!(json, "\"{name}\":{},", serde_json::Value::from(cell(row))).ok();
            }
            for (name, figure) in row.figures.named() {
                write!(json, "\"{name}\":{figure},").ok();
            }
            json.pop();
            json.push('}');
        }
        json
    }
}

/// Puts an apostrophe before whatever a spreadsheet would run as a formula. A spreadsheet that is set
/// to split at semicolons or tabs starts a new cell after each of those, even inside quotes.
fn spreadsheet_text(text: String) -> String {
    let starts_formula = |cell: &str| {
        let cell = cell.trim_start_matches(|c: char| c.is_whitespace() || c == '"');
        cell.starts_with(['=', '+', '-', '@', '＝', '＋', '－', '＠'])
    };
    let cells = text.split_inclusive([';', '\t', '\r', '\n']);
    cells.flat_map(|cell| [if starts_formula(cell) { "'" } else { "" }, cell]).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_cell_that_a_spreadsheet_would_run_stays_text() {
        for (owner, cell) in [
            ("email:a-b@c.test", "email:a-b@c.test"),
            ("=1+1", "'=1+1"),
            (" @SUM(A1)", "' @SUM(A1)"),
            ("-2", "'-2"),
            ("\t+x", "\t'+x"),
            ("a;=cmd|x", "a;'=cmd|x"),
            ("", ""),
        ] {
            assert_eq!(spreadsheet_text(owner.into()), cell);
        }
    }
}
