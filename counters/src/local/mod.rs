//! The counters in this process. A `table` has `stripe`s of `window`s. With Redis, a window also has
//! a `share`, and `writes` decides what to send for it.

mod block;
mod share;
mod shared_table;
mod slots;
mod stripe;
mod table;
#[cfg(test)]
mod tests;
mod window;
mod writes;

pub(crate) use self::share::random_id;
pub(crate) use self::shared_table::Reports;
pub(crate) use self::table::Table;
pub(crate) use self::writes::Decision;
