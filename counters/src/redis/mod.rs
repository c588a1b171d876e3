//! Counting in Redis. Workers put the `call`s that need Redis in the `link`'s queue. One `thread`
//! keeps a `session` with Redis, which watches the `epoch` and has an `exchange` send `writes`.

mod call;
mod connect;
mod connection;
mod epoch;
mod exchange;
mod health;
mod link;
mod on_demand;
mod rows;
mod session;
mod settings;
mod thread;
mod usage;
mod writes;

pub(crate) use self::connection::Connection;
pub(crate) use self::link::{Link, WorkerLink};
pub(crate) use self::on_demand::OnDemandConnection;
pub(crate) use self::rows::Bucket;
pub use self::thread::LinkThread;
