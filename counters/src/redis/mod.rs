//! Counting in Redis. Each worker has a `link`, which sends its calls in a `batch` to the Lua
//! `scripts`.

mod batch;
mod connect;
mod health;
mod link;
mod on_demand;
mod scripts;
mod settings;
mod shared;

pub(crate) use self::link::Link;
pub(crate) use self::on_demand::OnDemandConnection;
pub(crate) use self::shared::Shared;
