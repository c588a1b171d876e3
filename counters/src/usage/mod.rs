//! Usage: what each subscription's calls came to, by day.
//!
//! A worker adds each call to a `tally`. The `ledger` moves the workers' tallies to where they are
//! wanted: to the `recorder`, which keeps this pod's `totals` written in Redis, and to the outbox
//! of `events`. A `meter` reads the `row`s back, a `report` groups them, and a `table` prints them.

pub(crate) mod calendar;
mod events;
pub(crate) mod history;
mod ledger;
mod meter;
mod reader;
mod recorder;
mod report;
pub(crate) mod row;
mod table;
pub(crate) mod tally;
pub(crate) mod totals;

pub use self::calendar::{DAYS_KEPT, DateRange, MONTHS_KEPT, UsageError, today};
pub use self::events::{Outbox, Sent};
pub use self::history::{Day, History, KeyTag, KeyUse, Latest, SpentQuota};
pub use self::ledger::Ledger;
pub use self::meter::{Meter, QuotaUse};
pub use self::recorder::{Recorder, UsageStorage};
pub use self::report::{Dimension, Query, Report};
pub use self::row::{Figures, Label, Row};
pub use self::table::{Table, TableFormat};
pub use self::tally::{Tallies, Tally};
