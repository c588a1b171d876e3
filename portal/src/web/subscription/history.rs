//! A subscription's last changes.

use keygate_crds::history::Entry;
use maud::{Markup, html};

use crate::format;

/// Older changes are folded away.
const SHOWN: usize = 8;

/// `history` has the oldest first.
pub(super) fn section(history: &[Entry]) -> Markup {
    let (older, latest) = history.split_at(history.len().saturating_sub(SHOWN));
    let table = |entries: &[Entry]| {
        html! {
            table.history {
                @for entry in entries.iter().rev() {
                    tr {
                        td { (format::date_time(entry.time)) }
                        td { (entry.describe()) @if !entry.by.is_empty() { " by " bdi { (entry.by) } } }
                    }
                }
            }
        }
    };
    html! {
        section.panel #history {
            h2 { "History" }
            (table(latest))
            @if !older.is_empty() {
                details { summary { (format::count(older.len() as u64, "earlier change")) } (table(older)) }
            }
        }
    }
}
